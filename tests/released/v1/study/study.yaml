format_version: 1
title: A released study
question: Does a study file of the first format still give the same runs?

steps: 200
trials: 3
data: {name: drifting, n: 2}
hydra/launcher: basic

grid:
  seed: range(2)

contenders:
  - label: RLS
    estimator: rls
    grid:
      lambda: [0.9, 1]
  - {label: Searched, estimator: wrls, lambda: best}
  - label: Kalman
    estimator: kalman
    estimator.q: 1e-4
    p0: inf

scenarios:
  - label: Walk
    data.drift: 0.05
