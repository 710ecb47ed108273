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

finding:
  text: >
    The right weights divide the parameter error by {{ unequal.ratio }} when the noise is unequal,
    and by {{ correlated.ratio }} when it is also correlated. With equal noise they change nothing.
  figure: error-by-scenario
  names:
    unequal: run("Unweighted", "Unequal noise")
    correlated: run("Unweighted", "Unequal, correlated noise")
  conditions:
    - unequal.ratio_low > 1 and correlated.ratio_low > 1
    - worst("Equal noise").ratio == 1
