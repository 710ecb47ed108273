"""Normalised least mean squares, which keeps no P."""

import numpy as np

from rlslab.kernels.compiler import inline
from rlslab.kernels.information import innovation
from rlslab.kernels.simd.packs import Number, conj, lanes, load, store
from rlslab.kernels.simd.vectors import add_scaled, inner
from rlslab.kernels.state import NUMBER, Field, Measurement, Recursion, State, added

POWER_ROWS = 16


@inline
def nlms_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """θ += μ·x̄·e/(ε + xᵀx̄)."""
    e = innovation(s, m)
    power = inner(s.x, s.x, s.n).real
    if power > 0:
        s.power[0] += (power - s.power[0].real) / POWER_ROWS
    rate = s.mu[0].real / (s.eps[0].real + power)
    for i in range(0, s.n, lanes(s.x)):
        store(s.gain, i, rate * conj(load(s.x, i)))
    add_scaled(e, s.gain, s.theta, s.n)
    return e, np.nan, 0.0


@inline
def _no_trace(s: State) -> float:
    return np.nan


@inline
def _step_sizes(s: State) -> float:
    """1/(ε + xᵀx̄) stands where `rls` has P, and lets noise into θ as it grows."""
    for j in range(s.n):
        s.diagonal[j] = 1 / (s.eps[0].real + s.power[0].real)
    return np.nan


def _fields(n: int, k: int) -> dict[str, Field]:
    return {"mu": NUMBER, "eps": NUMBER, **added({"power": NUMBER})}


NLMS = Recursion("nlms", _fields, nlms_step, _no_trace, _step_sizes)
