"""Compiling a plugin's NumPy `step` and `skip` with Numba, as they stand.

The Python path defines what a plugin does. Whatever could behave differently once compiled is
either refused beforehand, as an `Obstacle`, or handed over to Python for the step in question.
"""
