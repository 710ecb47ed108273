# The least-squares lattice: rls in O(n) on a delay line.
name: lattice
theta0: 0       # initial estimate: one number, or one for each parameter
lam: ${lambda}  # forgetting factor λ
p0: ${p0}       # initial variance of each tap
