# Prediction-error method: output-error, ARMAX and Box–Jenkins.
name: rpem
theta0: 0       # initial estimate: one number, or one for each parameter
lam: ${lambda}  # forgetting factor λ
p0: ${p0}       # initial covariance: a number, a diagonal or a matrix; inf is the exact start
structure: oe   # output error, ARMAX or Box–Jenkins (oe, armax, bj)
na: null        # number of past outputs at the start of x; ARX data supply it
nc: null        # order of the noise model's numerator C, for armax and bj; by default 2
nd: null        # order of its denominator D, for bj; by default 2
passes: 1       # above 1, fit the whole record with at most this many iterations
