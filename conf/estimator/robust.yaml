# The plugin declares the settings: see `python -m rlslab list robust`.
defaults:
  - /declared/estimator/robust@_global_
