"""Factors, priors, filters, gaps and batch fits, in NumPy."""
