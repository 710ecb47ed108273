# The plugin declares the settings: see `python -m rlslab list ivrls`.
defaults:
  - /declared/estimator/ivrls@_global_
