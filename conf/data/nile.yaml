# The plugin declares the settings: see `python -m rlslab list nile`.
defaults:
  - /declared/data/nile@_global_
