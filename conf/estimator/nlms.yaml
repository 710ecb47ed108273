# The plugin declares the settings: see `python -m rlslab list nlms`.
defaults:
  - /declared/estimator/nlms@_global_
