# Normalised least mean squares: cheap, but slow to converge.
name: nlms
theta0: 0  # initial estimate: one number, or one for each parameter
mu: 0.1    # step size μ: larger follows faster, with more noise
eps: null  # added to the divisor; by default auto in a filter, and else 1e-06
