# RLS that forgets only in the direction of the new regressors.
name: directional
theta0: 0          # initial estimate: one number, or one for each parameter
lam: ${lambda}     # forgetting factor λ
p0: ${p0}          # initial covariance: a number, a diagonal or a matrix; inf is the exact start
bounds: null       # limits of the parameters: (low, high) for each, by name or in order
constraints: null  # linear comparisons of the parameters, such as a + b == 1
