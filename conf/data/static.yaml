# The plugin declares the settings: see `python -m rlslab list static`.
defaults:
  - /declared/data/static@_global_
