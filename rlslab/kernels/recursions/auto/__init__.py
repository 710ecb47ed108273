"""The estimator that needs no tuning. `step.py` puts its parts together."""
