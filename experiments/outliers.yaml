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

finding:
  text: >
    A few spikes multiply the error of least squares by {{ rls_spikes.error / rls.error }}; with
    Huber's weights the factor is only {{ huber_spikes.error / rls.error }}. Under heavy-tailed noise
    the weights lower the error by {{ (1 - 1 / rls_tails.ratio) | percent }}, and on clean data they
    raise it by {{ (huber.ratio - 1) | percent }}.
  figure: error-by-scenario
  names:
    rls: run("rls", "Clean")
    rls_spikes: run("rls", "5% spikes of 100 σ")
    rls_tails: run("rls", "Heavy tails")
    huber: run("robust", "Clean")
    huber_spikes: run("robust", "5% spikes of 100 σ")
  conditions:
    - rls_spikes.ratio > 2 and rls_tails.ratio_low > 1
    - huber.ratio > 1
