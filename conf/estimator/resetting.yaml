# RLS that forgets only down to a limit, so that P stays bounded.
name: resetting
theta0: 0       # initial estimate: one number, or one for each parameter
lam: ${lambda}  # forgetting factor λ
p0: ${p0}       # initial covariance: a number, a diagonal or a matrix; inf is the exact start
p_max: null     # limit of P while the data carry no information; by default p0, or 1e6 if p0 is inf
