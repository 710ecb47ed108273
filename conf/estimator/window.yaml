# The plugin declares the settings: see `python -m rlslab list window`.
defaults:
  - /declared/estimator/window@_global_
