# The plugin declares the settings: see `python -m rlslab list wrls`.
defaults:
  - /declared/estimator/wrls@_global_
