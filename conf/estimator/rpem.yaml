# Prediction-error method: output-error, ARMAX and Box–Jenkins.
name: rpem
theta0: 0       # initial estimate: one number, or one for each parameter
lam: ${lambda}  # forgetting factor λ
p0: ${p0}       # initial covariance: a number, a diagonal or a matrix; inf is the exact start
structure: oe   # the model of the noise (oe, armax, bj)
na: null        # the first na regressors are lagged outputs; ARX data say so
nc: null        # order of C, for armax and bj; by default 2
nd: null        # order of D, for bj; by default 2
passes: 1       # on a whole record, minimise the error in up to so many
