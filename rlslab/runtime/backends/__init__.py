"""Backends hold the states of one or many trials, and advance them over rows."""
