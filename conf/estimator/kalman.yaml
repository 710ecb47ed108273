# The Kalman filter, for constant parameters or a random walk.
name: kalman
theta0: 0       # initial estimate: one number, or one for each parameter
lam: ${lambda}  # forgetting factor λ
p0: ${p0}       # initial covariance: a number, a diagonal or a matrix; inf is the exact start
q: 0            # covariance Q of a step of θ's random walk
r: 1            # noise covariance R, where the data give none
r_scale: 1      # factor on R from either source, to see what a wrong R does
