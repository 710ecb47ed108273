# The plugin declares the settings: see `python -m rlslab list els`.
defaults:
  - /declared/estimator/els@_global_
