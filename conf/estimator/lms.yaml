# Least mean squares: the cheapest filter, if its step size suits the input's power.
name: lms
theta0: 0  # initial estimate: one number, or one for each parameter
mu: null   # step size μ; by default auto in a filter, and else 0.01
