# The plugin declares the settings: see `python -m rlslab list variable`.
defaults:
  - /declared/estimator/variable@_global_
