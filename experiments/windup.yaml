format_version: 2
title: Covariance windup
question: >
  The regressors stand still for a long while, as when a plant idles, and then move again.
  Which ways of forgetting keep P bounded and the estimate near the truth?

data: drifting
data.drift: 0.001
data.noise: 0.1
data.idle_from: 0.1
data.idle_until: 0.9
steps: 5000
trials: 50
lambda: 0.98

grid:
  estimator: [rls, directional, resetting, auto]

scenarios:
  - label: Constant regressors while idle
    data.idle: constant
  - label: Zero regressors while idle
    data.idle: zero

finding:
  text: >
    Plain forgetting does not survive an idle plant: while the regressors stay constant, the P of
    rls grows without bound, and its parameter error bursts to {{ plain.error | digits(1) }}. The
    other three keep P bounded, with errors of {{ directional.error }} for directional,
    {{ resetting.error }} for resetting and {{ auto.error }} for auto.
  figure: error-over-time-constant
  names:
    idle: '"Constant regressors while idle"'
    plain: run("rls", idle)
    directional: run("directional", idle)
    resetting: run("resetting", idle)
    auto: run("auto", idle)
  conditions:
    - plain.error > 1000 * max(directional.error, resetting.error, auto.error)
    - plain.trace_p > 1e6 > max(directional.trace_p, resetting.trace_p, auto.trace_p)
