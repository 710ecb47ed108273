"""Recursions on the QR factor: plain forgetting, and a random walk from the exact start."""

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.covariance import COUNTS, count
from rlslab.kernels.factor import (
    Factor,
    absorb,
    diagonal_of_p,
    eliminate,
    factor_at,
    factor_field,
    impose,
    load_row,
    make_empty,
    solve,
    trace_of_p,
    work_field,
)
from rlslab.kernels.packs import Number, at
from rlslab.kernels.state import Field, Measurement, Recursion, State, array, scratch
from rlslab.kernels.vectors import clear, dot, padded

# A squared innovation below this share of |y|² is rounding error, and says nothing of the noise.
ROUNDING = 1e-24


def factor_fields(n: int) -> dict[str, Field]:
    """The fields of a recursion that keeps one factor."""
    return {"factor": factor_field(n), "work": work_field(n)}


@inline
def main_factor(s: State) -> Factor:
    return factor_at(s.factor, s.work, s.n, s.n)


@inline
def factor_trace(s: State) -> float:
    return trace_of_p(main_factor(s))


@inline
def factor_diagonal(s: State) -> float:
    return diagonal_of_p(main_factor(s), s.diagonal)


@inline
def innovation(s: State, m: Measurement) -> Number:
    return m.y - dot(s.x, s.theta, s.n)


@inline
def update(s: State, m: Measurement, variance: float, lam: float) -> tuple[float, float]:
    """Ω = λΩ + x̄xᵀ/variance, and θ with it. Returns the predicted variance and P's size."""
    f = main_factor(s)
    predicted = absorb(f, s.x, m.y, variance, lam)
    return predicted, solve(f, s.theta, s.gain)


@inline
def qr_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    e = innovation(s, m)
    count(s, m)
    if s.lam[0].real < 1:
        # Standard errors need Σλ²ᵏ x̄xᵀ, and as a factor it keeps as many digits as θ.
        absorb(factor_at(s.moments, s.work, s.n, s.n), s.x, m.y, m.variance, m.lam * m.lam)
    predicted, extent = update(s, m, m.variance, m.lam)
    return e, predicted, extent


@inline
def drifting_qr_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    e = innovation(s, m)
    if m.first:
        _let_drift(s, 1 / m.lam)
    predicted, extent = update(s, m, m.variance, 1.0)
    return e, predicted, extent


@routine
def _let_drift(s: State, growth: float) -> None:
    """P = growth·P + G·Gᴴ, also while P is infinite. Row i of s.drift is column i of G.

    With θ_new = θ + G·w and w of unit variance, each row of R·θ = rhs is an equation in
    (w, θ_new). Factorising those leaves, in the last n rows, what is known of θ_new alone.
    """
    n, q = s.n, s.rank
    f, joint = main_factor(s), factor_at(s.joint, s.joint_work, q + n, q + n)
    make_empty(joint)
    for i in range(q):
        joint.v[i] = 1.0
    for j in range(n):
        if f.v[j].real < np.inf:
            load_row(f, j, f.row)
            clear(joint.row, q + n)
            for i in range(q):
                joint.row[i] = -dot(f.row, at(s.drift, i * padded(n)), n)
            for i in range(n):
                joint.row[q + i] = f.row[i]
            if f.v[j] == 0:
                impose(joint, f.rhs[j])
            else:
                eliminate(joint, f.rhs[j], growth * f.v[j].real, 1.0)
    for j in range(n):
        f.v[j], f.norms[j] = joint.v[q + j], joint.norms[q + j]
        f.rhs[j] = joint.rhs[q + j] if f.v[j].real < np.inf else s.theta[j]
        for i in range(n):
            f.R[j * padded(n) + i] = joint.R[(q + j) * padded(q + n) + q + i]


def _drifting_fields(n: int, k: int, rank: int) -> dict[str, Field]:
    joint = {"joint": scratch(*factor_field(rank + n).shape), "joint_work": work_field(rank + n)}
    return {**factor_fields(n), "drift": array(rank, n), **joint}


QR = Recursion(
    "qr",
    lambda n, k: {**factor_fields(n), "moments": factor_field(n), **COUNTS},
    qr_step,
    factor_trace,
    factor_diagonal,
    unrolled_up_to=4,
)
DRIFTING_QR = Recursion(
    "drifting_qr", _drifting_fields, drifting_qr_step, factor_trace, factor_diagonal
)
