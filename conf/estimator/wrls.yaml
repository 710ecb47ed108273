# Weighted recursive least squares, for real or complex blocks.
name: wrls
theta0: 0       # initial estimate: one number, or one for each parameter
lam: ${lambda}  # forgetting factor λ
p0: ${p0}       # initial covariance: a number, a diagonal or a matrix; inf is the exact start
form: auto      # numerical method; auto means riccati, or information if p0 is inf (auto, information, riccati)
