# Least squares on a sliding window of the latest rows.
name: window
theta0: 0    # initial estimate: one number, or one for each parameter
p0: ${p0}    # initial covariance: a number, a diagonal or a matrix; inf is the exact start
window: 200  # length of the window, in steps
