# The Kalman filter, for constant parameters or a random walk.
name: kalman
theta0: 0       # initial estimate: one number, or one for each parameter
lam: ${lambda}  # forgetting factor λ
p0: ${p0}       # initial covariance: a number, a diagonal or a matrix; inf is the exact start
q: 0            # covariance Q of the parameters' change per step
r: 1            # noise covariance R, unless the data supply their own
r_scale: 1      # multiplies R, also one from the data; shows the effect of a wrong R
