format_version: 2
title: The Kalman gain, with R and Q right and wrong
question: >
  Is tr(P) the mean squared error that the filter really makes, what does a wrong R or Q cost,
  and can the innovations reveal it when the true parameters are unknown?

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

finding:
  text: >
    With R and Q right, tr(P) is the mean squared error ({{ right.trace_p }} against
    {{ right.error ** 2 }}), and the normalised innovation squared, nis, is {{ right.nis }}. A wrong
    R or Q raises the error by up to {{ (worst().ratio - 1) | percent }}, and nis reveals it: it
    rises to {{ low_r.nis }} or {{ low_q.nis }} when R or Q is too small, and falls to
    {{ high_r.nis }} or {{ high_q.nis }} when one is too large.
  figure: trace-p-and-squared-error
  names:
    right: run("R and Q right")
    low_r: run("R ÷ 4")
    high_r: run("R × 4")
    low_q: run("Q ÷ 25")
    high_q: run("Q × 25")
  conditions:
    - right.ratio == 1
    - 0.9 < right.trace_p / right.error ** 2 < 1.1
    - max(high_r.nis, high_q.nis) < 0.9 < right.nis < 1.1 < min(low_r.nis, low_q.nis)
