# The plugin declares the settings: see `python -m rlslab list drifting`.
defaults:
  - /declared/data/drifting@_global_
