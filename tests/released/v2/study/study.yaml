format_version: 2
title: A released study
question: Does a study file of the second format still give the same runs?

steps: 300
trials: 4
data: {name: drifting, n: 2}

contenders:
  - label: RLS
    estimator: rls
    grid:
      lambda: [0.9, 1]
  - {label: Searched, estimator: rls, lambda: best}
  - {label: Auto, estimator: auto}

scenarios:
  - {label: Slow, data.drift: 0.005}
  - {label: Fast, data.drift: 0.05}

finding:
  text: >
    Under fast drift, RLS does best at λ = {{ rls.lambda }}, with
    {{ rls.error / run("Auto", "Fast").error }} times the error of auto.
  figure: error-by-scenario
  names:
    rls: best("RLS", "Fast")
  conditions:
    - rls.lambda < 1
