format_version: 2
title: How fast to forget
question: >
  The parameters follow a random walk. Which λ tracks them best, does theory predict it,
  and what becomes of the gain when nothing is forgotten?

estimator: rls
data: drifting
data.drift: 0.01
data.noise: 1
steps: 4000
grid:
  lambda: [0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999, 1]
