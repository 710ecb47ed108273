format_version: 2
title: The level of the Nile
question: >
  The Nile's yearly flow dropped around 1899. Does an estimator that tracks the level predict
  the next year better than the mean of all the years so far?

data: nile   # needs the datasets extra

contenders:
  - label: Random walk in noise
    estimator: kalman
    estimator.r: 15099
    estimator.q: 1469.1
  - label: Mean so far
    estimator: rls
    lambda: 1

finding:
  text: >
    Yes. Tracking the level predicts the next year's flow with an error of {{ level.error }}. The
    mean of all the years so far has {{ mean.ratio }} times that error (95% interval
    {{ mean.ratio_low }} to {{ mean.ratio_high }}).
  figure: estimates
  names:
    level: run("Random walk in noise")
    mean: run("Mean so far")
  conditions:
    - level.wins
