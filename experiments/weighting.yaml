format_version: 2
title: What the right weights gain
question: >
  Each step brings a block of four complex measurements. How much does weighting them by the
  inverse of their noise covariance gain, as that noise grows unequal and then correlated?

data: static
data.complex: true
data.block: 4
steps: 500

contenders:
  - label: Weighted
    estimator: wrls
  - label: Unweighted
    estimator: rls

scenarios:
  - label: Unequal, correlated noise
    data.noise_spread: 10
    data.noise_correlation: 0.9
  - label: Unequal noise
    data.noise_spread: 10
  - label: Equal noise
