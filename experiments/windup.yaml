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
