# Extended least squares, with a moving-average noise model.
name: els
theta0: 0        # initial estimate: one number, or one for each parameter
lam: ${lambda}   # forgetting factor λ
p0: ${p0}        # initial covariance: a number, a diagonal or a matrix; inf is the exact start
nc: 2            # number of past residuals in the noise model
half_life: null  # time in which a row's weight halves, such as 50 or 30D
