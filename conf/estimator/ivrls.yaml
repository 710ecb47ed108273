# Instrumental variables, for noise that is correlated with x.
name: ivrls
theta0: 0          # initial estimate: one number, or one for each parameter
lam: ${lambda}     # forgetting factor λ
p0: ${p0}          # initial covariance: a number, a diagonal or a matrix; inf is the exact start
source: auxiliary  # how instruments are built for an ARX model (auxiliary, delayed)
na: null           # number of past outputs at the start of x; ARX data supply it
nb: null           # number of lags of one input that follow them; by default all other regressors
half_life: null    # time in which a row's weight halves, such as 50 or 30D
