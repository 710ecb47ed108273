format_version: 2
title: Textbook, UD and QR forms
question: >
  Without noise, all of the error is rounding. How much does each numerical form make as the
  regressors' covariance becomes ill-conditioned?

estimator: rls
p0: inf
data: static
data.n: 6
data.noise: 0
steps: 500
trials: 20

grid:
  estimator.form: [textbook, ud, qr]
  data.condition: [1, 1e4, 1e8, 1e12, 1e16, 1e20]
