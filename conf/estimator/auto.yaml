# The plugin declares the settings: see `python -m rlslab list auto`.
defaults:
  - /declared/estimator/auto@_global_
