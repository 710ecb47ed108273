# Batch least squares: keeps all rows, and solves again by QR.
name: ls
theta0: 0          # initial estimate: one number, or one for each parameter
lam: ${lambda}     # forgetting factor λ
p0: ${p0}          # initial covariance: a number, a diagonal or a matrix; inf is the exact start
refit_every: null  # steps between refits; by default, whenever the data have grown by 5%
half_life: null    # time in which a row's weight halves, such as 50 or 30D
bounds: null       # limits of the parameters: (low, high) for each, by name or in order
constraints: null  # linear comparisons of the parameters, such as a + b == 1
