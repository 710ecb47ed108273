# Least mean squares: the cheapest adaptive filter.
name: lms
theta0: 0  # initial estimate: one number, or one for each parameter
mu: null   # step size μ; by default auto in a filter, and else 0.01
