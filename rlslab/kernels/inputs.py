"""Checking one measurement on its way into a state."""

import math

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.simd.packs import Number, Pointer, abs2
from rlslab.kernels.simd.vectors import clear, fetch, inner

USABLE, MISSING, INFINITE, DIVERGED = range(4)


@inline
def take_row(
    x: Pointer, y: Number, z: Pointer, own_x: Pointer, own_z: Pointer, n: int, k: int
) -> int:
    """Copy x and z into padded vectors, as zeros if anything is missing. Returns the verdict."""
    fetch(x, own_x, n)
    energy = abs2(y) + inner(own_x, own_x, n).real
    if k > 0:
        fetch(z, own_z, k)
        energy += inner(own_z, own_z, k).real
    if math.isfinite(energy):
        return USABLE
    clear(own_x, n)
    clear(own_z, k)
    return _what_is_wrong(x, y, z, n, k)


@routine
def _what_is_wrong(x: Pointer, y: Number, z: Pointer, n: int, k: int) -> int:
    # With neither infinity nor NaN, the values are so large that their squares overflow.
    verdict = DIVERGED
    for i in range(-1, n + k):
        value = y if i < 0 else x[i] if i < n else z[i - n]
        if math.isinf(value.real) or math.isinf(value.imag):
            return INFINITE
        if value != value:
            verdict = MISSING
    return verdict
