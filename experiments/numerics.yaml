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

finding:
  text: >
    The UD and QR forms lose about half as many digits as the condition number has: at
    {{ ud.condition }} their errors are {{ ud.error | digits(1) }} and {{ qr.error | digits(1) }}. The
    textbook form is far less accurate there, with an error of {{ textbook.error | digits(1) }}.
  figure: error-against-data-condition
  names:
    ud: run(form="ud", condition=1e20)
    qr: run(form="qr", condition=1e20)
    textbook: run(form="textbook", condition=1e20)
  conditions:
    - 1e-9 < min(ud.error, qr.error) and max(ud.error, qr.error) < 1e-4
    - textbook.error > 100 * max(ud.error, qr.error)
