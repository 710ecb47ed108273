# The plugin declares the settings: see `python -m rlslab list resetting`.
defaults:
  - /declared/estimator/resetting@_global_
