format_version: 2
title: The prior as ridge regularisation
question: >
  P0 is ridge regression with a penalty of 1/P0. When does that help, when does it hurt,
  and does it still matter once the estimator forgets?

estimator: rls
data: static
data.n: 12
data.noise: 6
trials: 200
grid:
  lambda: [1, 0.98]
  p0: [0.001, 0.01, 0.1, 1, 100]

scenarios:
  - label: 40 noisy samples
    steps: 40
  - label: 1000 noisy samples
    steps: 1000
