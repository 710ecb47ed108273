"""A fitted model as C for firmware, and the proof that the C computes what Python does."""
