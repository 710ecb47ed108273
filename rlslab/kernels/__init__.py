"""Compiled loops: arrays in, arrays out. Nothing is compiled until it is first needed."""

from rlslab.kernels.compiler import listening, on_compile

__all__ = ["listening", "on_compile"]
