# The Kalman filter, for constant parameters or a random walk.
name: kalman
theta0: 0          # initial estimate: one number, or one for each parameter
lam: ${lambda}     # forgetting factor λ
p0: ${p0}          # initial covariance: a number, a diagonal or a matrix; inf is the exact start
bounds: null       # limits of the parameters: (low, high) for each, by name or in order
constraints: null  # linear comparisons of the parameters, such as a + b == 1
q: 0               # covariance Q of the parameters' change per step
r: 1               # noise covariance R, unless the data supply their own
r_scale: 1         # multiplies R, also one from the data; shows the effect of a wrong R
half_life: null    # time in which a row's weight halves, such as 50 or 30D
q_per: null        # time in which the change is Q, such as 1 or 1h
