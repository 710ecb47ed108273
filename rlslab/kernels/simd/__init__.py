"""The vocabulary of the kernels: packs of numbers, and vectors made of them."""
