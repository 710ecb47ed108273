"""What runs an estimator: input checks, backends, traces and saved files."""
