# The least-squares lattice: `rls` for a delay line, in about n operations a step.
name: lattice
theta0: 0       # initial estimate: one number, or one for each parameter
lam: ${lambda}  # forgetting factor λ
p0: ${p0}       # initial variance of each tap
