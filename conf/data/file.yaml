# The plugin declares the settings: see `python -m rlslab list file`.
defaults:
  - /declared/data/file@_global_
