"""Normalised least mean squares, which keeps no P."""

import numpy as np

from rlslab.kernels.compiler import inline
from rlslab.kernels.information import innovation
from rlslab.kernels.packs import Number, conj, lanes, load, store
from rlslab.kernels.state import NUMBER, Measurement, Recursion, State
from rlslab.kernels.vectors import add_scaled, inner


@inline
def nlms_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """θ += μ·x̄·e/(ε + xᵀx̄)."""
    e = innovation(s, m)
    rate = s.mu[0].real / (s.eps[0].real + inner(s.x, s.x, s.n).real)
    for i in range(0, s.n, lanes(s.x)):
        store(s.gain, i, rate * conj(load(s.x, i)))
    add_scaled(e, s.gain, s.theta, s.n)
    return e, np.nan, 0.0


@inline
def _no_trace(s: State) -> float:
    return np.nan


NLMS = Recursion("nlms", lambda n, k: {"mu": NUMBER, "eps": NUMBER}, nlms_step, _no_trace)
