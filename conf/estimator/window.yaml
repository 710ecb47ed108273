# Least squares on a sliding window of the latest rows.
name: window
theta0: 0          # initial estimate: one number, or one for each parameter
p0: ${p0}          # initial covariance: a number, a diagonal or a matrix; inf is the exact start
window: 200        # length of the window, in steps
duration: null     # length of the window in time, such as 30D
bounds: null       # limits of the parameters: (low, high) for each, by name or in order
constraints: null  # linear comparisons of the parameters, such as a + b == 1
