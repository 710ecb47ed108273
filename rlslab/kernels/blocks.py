"""A block of m measurements as m scalar ones.

With the noise covariance R = L·D·Lᴴ (L unit lower triangular), the rows of L⁻¹A and L⁻¹y have
uncorrelated noise of variances D, and taking them in turn equals taking the block at once.
Missing components are struck from R first.
"""

import functools

import numpy as np

from rlslab.kernels.arguments import MISSING, USABLE, take_row
from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.simd.packs import Pointer, abs2, at, conj
from rlslab.kernels.simd.vectors import add_scaled, copy, dot, padded
from rlslab.kernels.state import Measurement, State, StateLayout, array


@functools.lru_cache(maxsize=64)
def work_layout(m: int, n: int, k: int) -> StateLayout:
    """Room for one block."""
    vectors = dict.fromkeys(("y", "seen", "D", "spreads", "variances"), array(m))
    matrices = {"L": array(m, m), "C": array(m, m), "A": array(m, n), "Z": array(m, k)}
    gains = array(m, n)
    return StateLayout(
        "Block", {"m": m, "gain_size": gains.size}, {**vectors, **matrices, "gains": gains}
    )


@routine
def decorrelate(
    s: State,
    w: State,
    x: Pointer,
    y: Pointer,
    z: Pointer,
    k: int,
    cov: Pointer,
    fresh_cov: bool,
    errors: Pointer,
) -> int:
    """Fill w.A, w.y and w.Z, and write the block's innovations. Returns the verdict."""
    n = s.n
    for c in range(w.m):
        row, instruments = at(w.A, c * padded(n)), at(w.Z, c * padded(k))
        verdict = take_row(at(x, c * n), y[c], at(z, c * k), row, instruments, n, k)
        if verdict != USABLE and verdict != MISSING:
            return verdict
        seen = verdict == USABLE
        fresh_cov = fresh_cov or seen != (w.seen[c] != 0)
        w.seen[c] = 1.0 if seen else 0.0
        w.y[c] = y[c] if seen else 0.0
        errors[c] = y[c] - dot(row, s.theta, n) if seen else y[c] * np.nan
    if fresh_cov:
        _factorise(w, cov)
    for c in range(w.m):
        for j in range(c):
            factor = -w.L[c * padded(w.m) + j]
            if factor != 0:
                add_scaled(factor, at(w.A, j * padded(n)), at(w.A, c * padded(n)), n)
                add_scaled(factor, at(w.Z, j * padded(k)), at(w.Z, c * padded(k)), k)
                w.y[c] += factor * w.y[j]
    return USABLE


@inline
def _factorise(w: State, cov: Pointer) -> None:
    for c in range(w.m):
        row = at(w.L, c * padded(w.m))
        remaining = cov[c * w.m + c].real
        for j in range(c):
            value = cov[c * w.m + j] * w.seen[c] * w.seen[j]
            for i in range(j):
                value -= row[i] * w.D[i].real * conj(w.L[j * padded(w.m) + i])
            row[j] = value / w.D[j].real
            remaining -= abs2(row[j]) * w.D[j].real
        w.D[c] = remaining


@inline
def component(s: State, w: State, c: int, x: Pointer) -> Measurement:
    """Put component c into the state's x and z."""
    copy(at(w.A, c * padded(s.n)), s.x, s.n)
    copy(at(w.Z, c * padded(s.k)), s.z, s.k)
    lam = s.lam[0].real if c == 0 else 1.0
    return Measurement(w.y[c], w.D[c].real, lam, c == 0, w.seen[c] != 0, at(x, c * s.n))


@inline
def note_component(s: State, w: State, c: int, spread: float) -> None:
    copy(s.gain, at(w.gains, c * padded(s.n)), s.n)
    w.spreads[c] = spread


@routine
def compose(s: State, w: State) -> None:
    """From the components' gains and variances to the block's.

    The block's innovation is C times those of the components, which are uncorrelated. Here
    C = L·H, and H is unit lower triangular with Hᵢⱼ = (row i of w.A)·(gain j).
    """
    m, n = w.m, s.n
    for c in range(m):
        for j in range(c):
            w.C[c * padded(m) + j] = dot(at(w.A, c * padded(n)), at(w.gains, j * padded(n)), n)
    for c in range(m - 1, -1, -1):
        variance = w.spreads[c].real
        for j in range(c):
            value = w.C[c * padded(m) + j] + w.L[c * padded(m) + j]
            for i in range(j + 1, c):
                value += w.L[c * padded(m) + i] * w.C[i * padded(m) + j]
            w.C[c * padded(m) + j] = value
            if value != 0:
                variance += abs2(value) * w.spreads[j].real
        w.variances[c] = variance if w.seen[c] != 0 else np.nan
    for j in range(m - 2, -1, -1):
        for c in range(j + 1, m):
            later, own = at(w.gains, c * padded(n)), at(w.gains, j * padded(n))
            add_scaled(-w.C[c * padded(m) + j], later, own, n)
