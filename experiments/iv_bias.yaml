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

finding:
  text: >
    More data do not cure least squares: its parameter error is {{ ls_few.error }} after
    {{ ls_few.steps }} steps, and still {{ ls.error }} after {{ ls.steps }}. With instruments the error
    does fall, to {{ auxiliary.error }} with an auxiliary model and to {{ delayed.error }} with delayed
    inputs.
  figure: error-against-steps
  names:
    ls_few: run("Least squares", steps=500)
    ls: run("Least squares", steps=8000)
    auxiliary: run("IV, auxiliary model", steps=8000)
    delayed: run("IV, delayed inputs", steps=8000)
  conditions:
    - ls.error > 0.8 * ls_few.error
    - auxiliary.error < 0.5 * min(ls.error, run("IV, auxiliary model", steps=500).error)
    - delayed.error < 0.5 * min(ls.error, run("IV, delayed inputs", steps=500).error)
