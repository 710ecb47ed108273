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

finding:
  text: >
    Yes: the recursion and the batch have the same parameter error to rounding, {{ rls.error }}
    after {{ rls.steps }} steps. Solving the batch again costs more as the record grows, and by then
    takes {{ (batch.seconds_per_sample / rls.seconds_per_sample) | digits(2) }} times as long for
    each sample.
  figure: cost-against-steps
  names:
    rls: run("RLS", steps=4000)
    batch: run("Batch at every step", steps=4000)
  conditions:
    - rls.ratio == batch.ratio == 1
    - batch.seconds_per_sample > run("Batch at every step", steps=250).seconds_per_sample
