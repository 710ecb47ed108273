"""What the recursions that carry P share: a dense P's update, and sums for standard errors."""

import numpy as np

from rlslab.kernels.compiler import inline
from rlslab.kernels.moments import moment_fields, note_moments
from rlslab.kernels.simd.packs import Number, at, conj, fma, lanes, load, store
from rlslab.kernels.simd.vectors import add_scaled, combine_rows, dot, inner, padded, scale
from rlslab.kernels.state import NUMBER, Field, Measurement, State

COUNTS = {"count": NUMBER, "count2": NUMBER}


@inline
def count(s: State, m: Measurement) -> None:
    """Σλᵏ and Σλ²ᵏ over the measurements, which give σ² its degrees of freedom."""
    seen = 1.0 if m.seen else 0.0
    s.count[0] = fma(m.lam, s.count[0].real, seen)
    s.count2[0] = fma(m.lam * m.lam, s.count2[0].real, seen)


def error_fields(n: int) -> dict[str, Field]:
    return {**COUNTS, "cost": NUMBER, **moment_fields(n), "trace_p": NUMBER}


@inline
def note_errors(s: State, m: Measurement, normalised_square: float) -> None:
    """What standard errors need: the criterion's minimum and, under forgetting, Σλ²ᵏ x̄xᵀ."""
    count(s, m)
    s.cost[0] = fma(m.lam, s.cost[0].real, normalised_square)
    if s.lam[0].real < 1:
        note_moments(s, m)


@inline
def stored_trace(s: State) -> float:
    return s.trace_p[0].real


@inline
def dense_diagonal(s: State) -> float:
    for i in range(s.n):
        s.diagonal[i] = abs(s.P[i * padded(s.n) + i])
    return np.nan


@inline
def note_diagonal(s: State) -> float:
    """Store tr(P) of a dense P, and return Σ|Pᵢᵢ|."""
    trace = extent = 0.0
    for i in range(s.n):
        trace += s.P[i * padded(s.n) + i].real
        extent += abs(s.P[i * padded(s.n) + i].real)
    s.trace_p[0] = trace
    return extent


@inline
def dense_update(s: State, m: Measurement, growth: float) -> tuple[Number, float]:
    """With growth·P for P:  M = P·x̄,  α = r + x·M,  K = M/α,  θ += K·e,  P −= M·Mᴴ/α.

    This order of products keeps P exactly Hermitian, though not definite.
    """
    n, conj_m = s.n, s.M
    e = m.y - dot(s.x, s.theta, n)
    combine_rows(s.x, s.P, conj_m, n)
    scale(growth, conj_m, conj_m, n)
    alpha = m.variance + inner(s.x, conj_m, n).real
    inverse = 1 / alpha
    for i in range(0, n, lanes(s.x)):
        part = load(conj_m, i)
        store(s.gain, i, conj(part) * inverse)
        for j in range(n):
            row = at(s.P, j * padded(n))
            store(row, i, fma(-inverse, conj(conj_m[j]) * part, growth * load(row, i)))
    add_scaled(e, s.gain, s.theta, n)
    return e, alpha
