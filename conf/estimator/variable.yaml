# RLS that forgets faster while its errors are larger than usual.
name: variable
theta0: 0       # initial estimate: one number, or one for each parameter
lam: ${lambda}  # forgetting factor λ while the errors have their usual size
p0: ${p0}       # initial covariance: a number, a diagonal or a matrix; inf is the exact start
lam_min: 0.8    # smallest forgetting factor that it uses
threshold: 2.5  # λ falls once recent squared errors are this many times the usual
