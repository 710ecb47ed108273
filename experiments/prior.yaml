format_version: 2
title: The prior as ridge regularisation
question: >
  P0 is ridge regression with a penalty of 1/P0. When does that help, when does it hurt,
  and does it still matter once the estimator forgets?

estimator: rls
data: static
data.n: 12
data.noise: 6
trials: 200
grid:
  lambda: [1, 0.98]
  p0: [0.001, 0.01, 0.1, 1, 100]

scenarios:
  - label: 40 noisy samples
    steps: 40
  - label: 1000 noisy samples
    steps: 1000

finding:
  text: >
    A prior of the right size helps when data are few: on {{ helpful.steps }} samples,
    P0 = {{ helpful.p0 }} has an error of {{ helpful.error }}, against {{ vague.error }} for
    P0 = {{ vague.p0 }}. A prior that is too tight hurts for a long time: after {{ tight.steps }}
    samples, P0 = {{ tight.p0 }} still multiplies the error by {{ tight.error / vague_late.error }}.
    With forgetting (λ = 0.98), P0 no longer matters by then.
  figure: error-against-p0
  names:
    helpful: best("40 noisy samples", lambda=1)
    vague: run("40 noisy samples", lambda=1, p0=100)
    tight: run("1000 noisy samples", lambda=1, p0=0.001)
    vague_late: run("1000 noisy samples", lambda=1, p0=100)
    forgetful: best("1000 noisy samples", lambda=0.98)
  conditions:
    - helpful.error < 0.95 * vague.error
    - tight.error > 1.5 * vague_late.error
    - worst("1000 noisy samples", lambda=0.98).error < 1.01 * forgetful.error
