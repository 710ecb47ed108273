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
