format_version: 2
title: Bias under coloured noise
question: >
  Noise on a plant's output makes the equation's noise coloured. Does more data cure the bias
  of least squares, and do instruments?

data: arx
data.noise_model: output
grid:
  steps: [500, 2000, 8000]

contenders:
  - label: Least squares
    estimator: rls
  - label: IV, auxiliary model
    estimator: ivrls
  - label: IV, delayed inputs
    estimator: ivrls
    estimator.source: delayed
