# The plugin declares the settings: see `python -m rlslab list directional`.
defaults:
  - /declared/estimator/directional@_global_
