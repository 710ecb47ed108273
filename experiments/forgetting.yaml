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

finding:
  text: >
    λ = {{ tuned.lambda }} tracks best, with a parameter error of {{ tuned.error }}. Theory agrees: it
    puts the optimum at λ = {{ tuned.best_lambda | digits(4) }}, and predicts an error of
    {{ tuned.theory }}. When nothing is forgotten (λ = 1) the gain dies away, and the error is
    {{ never.ratio }} times as large.
  figure: error-against-lambda
  names:
    tuned: best()
    never: run(lambda=1)
  conditions:
    - tuned.lambda < 1 and never.ratio_low > 1
    - 0.4 < (1 - tuned.lambda) / (1 - tuned.best_lambda) < 2.5
    - 0.8 < tuned.error / tuned.theory < 1.25
