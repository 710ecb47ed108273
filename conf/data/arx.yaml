# The plugin declares the settings: see `python -m rlslab list arx`.
defaults:
  - /declared/data/arx@_global_
