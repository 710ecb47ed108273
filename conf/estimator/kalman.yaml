# The plugin declares the settings: see `python -m rlslab list kalman`.
defaults:
  - /declared/estimator/kalman@_global_
