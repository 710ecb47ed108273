# Follows changing parameters without any tuning.
name: auto
theta0: 0       # initial estimate: one number, or one for each parameter
p0: ${p0}       # initial covariance: a number, a diagonal or a matrix; inf is the exact start
members: 18     # number of forgetting factors that it combines
longest: 30000  # longest finite memory among those forgetting factors, in steps
