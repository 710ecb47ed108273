# RLS that forgets only down to a limit, so that P stays bounded.
name: resetting
theta0: 0          # initial estimate: one number, or one for each parameter
lam: ${lambda}     # forgetting factor λ
p0: ${p0}          # initial covariance: a number, a diagonal or a matrix; inf is the exact start
bounds: null       # limits of the parameters: (low, high) for each, by name or in order
constraints: null  # linear comparisons of the parameters, such as a + b == 1
p_max: null        # limit of P while the data carry no information; by default p0, or 1e6 if p0 is inf
half_life: null    # time in which a row's weight halves, such as 50 or 30D
