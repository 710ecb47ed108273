# Instrumental variables, for noise that is correlated with x.
name: ivrls
theta0: 0          # initial estimate: one number, or one for each parameter
lam: ${lambda}     # forgetting factor λ
p0: ${p0}          # initial covariance: a number, a diagonal or a matrix; inf is the exact start
source: auxiliary  # how to build instruments for ARX data (auxiliary, delayed)
na: null           # the first na regressors are lagged outputs; ARX data say so
nb: null           # the next nb are lags of one input; by default all the rest
