# RLS that forgets only down to a limit, so that P stays bounded.
name: resetting
theta0: 0       # initial estimate: one number, or one for each parameter
lam: ${lambda}  # forgetting factor λ
p0: ${p0}       # initial covariance: a number, a diagonal or a matrix; inf is the exact start
p_max: null     # what P tends to while idle; by default p0, or 1e6 when that is inf
