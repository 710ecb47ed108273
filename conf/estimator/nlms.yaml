# Normalised least mean squares: cheap, but slow to converge.
name: nlms
theta0: 0  # initial estimate: one number, or one for each parameter
mu: 0.1    # step size μ
eps: 1e-6  # ε, which keeps the step finite when x is 0
