# Extended least squares: also learns a moving-average model of the noise (ARMAX).
name: els
theta0: 0       # initial estimate: one number, or one for each parameter
lam: ${lambda}  # forgetting factor λ
p0: ${p0}       # initial covariance: a number, a diagonal or a matrix; inf is the exact start
nc: 2           # order of the noise model C
