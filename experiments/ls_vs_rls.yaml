format_version: 2
title: Batch against recursive least squares
question: >
  Does the recursion give the same estimate as solving the batch again at every step,
  and what does solving again cost as the record grows?

data: static
trials: 10
grid:
  steps: [250, 1000, 4000]

contenders:
  - label: RLS
    estimator: rls
  - label: Batch at every step
    estimator: ls
    estimator.refit_every: 1
