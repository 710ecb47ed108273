# RLS that forgets faster while its errors are larger than usual.
name: variable
theta0: 0          # initial estimate: one number, or one for each parameter
lam: ${lambda}     # forgetting factor λ while the errors have their usual size
p0: ${p0}          # initial covariance: a number, a diagonal or a matrix; inf is the exact start
bounds: null       # limits of the parameters: (low, high) for each, by name or in order
constraints: null  # linear comparisons of the parameters, such as a + b == 1
lam_min: 0.8       # smallest forgetting factor that it uses
threshold: 2.5     # λ falls once recent squared errors are this many times the usual
half_life: null    # time in which a row's weight halves, such as 50 or 30D
