format_version: 2
title: The Kalman gain, with R and Q right and wrong
question: >
  Is tr(P) the mean squared error that the filter really makes, what does a wrong R or Q cost,
  and does nis give it away without knowing the truth?

estimator: kalman
estimator.q: 0.0025   # data.drift squared
data: drifting
data.drift: 0.05
steps: 1000
trials: 200

contenders:
  - label: R and Q right
  - label: R × 4
    estimator.r_scale: 4
  - label: R ÷ 4
    estimator.r_scale: 0.25
  - label: Q × 25
    estimator.q: 0.0625
  - label: Q ÷ 25
    estimator.q: 0.0001
