# Affine projection: faster than nlms on coloured input.
name: apa
theta0: 0  # initial estimate: one number, or one for each parameter
order: 4   # number of rows in each projection
mu: 0.1    # step size μ: larger follows faster, with more noise
eps: null  # regularisation; by default auto in a filter
