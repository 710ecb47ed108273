# The plugin declares the settings: see `python -m rlslab list rls`.
defaults:
  - /declared/estimator/rls@_global_
