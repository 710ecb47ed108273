# Normalised least mean squares: cheap, but slow to converge.
name: nlms
theta0: 0  # initial estimate: one number, or one for each parameter
mu: 0.1    # step size μ: larger follows faster, with more noise
eps: 1e-6  # constant added to the divisor, in case x is near 0
