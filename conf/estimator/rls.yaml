# Recursive least squares (RLS) with exponential forgetting.
name: rls
theta0: 0           # initial estimate: one number, or one for each parameter
lam: ${lambda}      # forgetting factor λ
p0: ${p0}           # initial covariance: a number, a diagonal or a matrix; inf is the exact start
bounds: null        # limits of the parameters: (low, high) for each, by name or in order
constraints: null   # linear comparisons of the parameters, such as a + b == 1
form: auto          # numerical method; auto means ud, or qr if p0 is inf (auto, textbook, ud, qr)
half_life: null     # time in which a row's weight halves, such as 50 or 30D
windup_limit: null  # how far forgetting may raise a variance above its least value, as a factor such as 100
