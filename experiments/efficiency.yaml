format_version: 2
title: Against the Cramér–Rao bound
question: >
  No unbiased estimator of a plant can beat the Cramér–Rao bound. How near does each one come,
  under three kinds of noise?

data: arx
scenarios:
  - label: White noise on the output
    data.noise_model: output
  - label: ARMAX noise
    data.noise_model: coloured
  - label: Box–Jenkins noise
    data.noise_model: box_jenkins
    data.c: [0.5]

contenders:
  - label: Least squares
    estimator: rls
  - label: Instrumental variables
    estimator: ivrls
  - label: Extended least squares
    estimator: els
  - label: RPEM, output error
    estimator: rpem
  - label: RPEM, ARMAX
    estimator: rpem
    estimator.structure: armax
  - label: RPEM, Box–Jenkins
    estimator: rpem
    estimator.structure: bj

finding:
  text: >
    The prediction-error method (RPEM) comes close to the bound when its model of the noise is the
    right one: its mean squared error is {{ oe }}, {{ armax }} and {{ bj }} times the bound under
    output, ARMAX and Box–Jenkins noise. Least squares is biased, and has at least
    {{ least_squares | digits(2) }} times the bound.
  figure: error-by-scenario
  names:
    output: '"White noise on the output"'
    oe: run("RPEM, output error", output).over_bound
    armax: run("RPEM, ARMAX", "ARMAX noise").over_bound
    bj: run("RPEM, Box–Jenkins", "Box–Jenkins noise").over_bound
    least_squares: >
      min(run("Least squares", output).over_bound,
          run("Least squares", "ARMAX noise").over_bound,
          run("Least squares", "Box–Jenkins noise").over_bound)
  conditions:
    - max(oe, armax, bj) < 1.5
    - least_squares > 3
