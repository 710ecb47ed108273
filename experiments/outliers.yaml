format_version: 2
title: Outliers and heavy tails
question: >
  What do a few spikes, or heavy-tailed noise, cost least squares? What do Huber's weights win
  back, and what do they cost on clean data?

data: static

grid:
  estimator: [rls, robust]

scenarios:
  - label: Clean
  - label: 5% spikes of 100 σ
    data.outliers: 0.05
  - label: Heavy tails
    data.tails: 2.5
  - label: Spikes and jumps, λ = 0.99
    data: drifting
    data.motion: jumps
    data.outliers: 0.05
    lambda: 0.99
