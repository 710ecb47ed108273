"""Rows in, estimates out, with saved state. It needs no Hydra and prints nothing."""
