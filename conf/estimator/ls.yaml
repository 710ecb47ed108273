# The plugin declares the settings: see `python -m rlslab list ls`.
defaults:
  - /declared/estimator/ls@_global_
