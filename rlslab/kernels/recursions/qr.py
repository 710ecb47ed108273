"""The recursions on the QR factor: least squares, and the Kalman filter from the exact start."""

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.covariance import COUNTS, count
from rlslab.kernels.factor import (
    Factor,
    absorb,
    eliminate,
    factor_at,
    factor_field,
    impose,
    load_row,
    make_empty,
    work_field,
)
from rlslab.kernels.information import (
    factor_diagonal,
    factor_fields,
    factor_trace,
    follow_trace,
    innovation,
    main_factor,
    running_trace,
    running_trace_fields,
    update,
)
from rlslab.kernels.simd.packs import Number, Pointer, at
from rlslab.kernels.simd.vectors import clear, dot, padded
from rlslab.kernels.state import Field, Measurement, Recursion, State, array, scratch


@inline
def qr_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    e = innovation(s, m)
    count(s, m)
    if s.lam[0].real < 1:
        # Standard errors need Σλ²ᵏ x̄xᵀ, and as a factor it keeps as many digits as θ.
        absorb(factor_at(s.moments, s.work, s.n, s.n), s.x, m.y, m.variance, m.lam * m.lam)
    predicted, extent = update(s, m, m.variance, m.lam)
    follow_trace(s, m.lam, predicted)
    return e, predicted, extent


QR = Recursion(
    "qr",
    lambda n, k: {
        **factor_fields(n),
        "moments": factor_field(n),
        **COUNTS,
        **running_trace_fields(n),
    },
    qr_step,
    running_trace,
    factor_diagonal,
    unrolled_up_to=4,
)


@inline
def drifting_qr_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    e = innovation(s, m)
    if m.first:
        joint = factor_at(s.joint, s.joint_work, s.rank + s.n, s.rank + s.n)
        let_drift(main_factor(s), joint, s.drift, 1 / m.lam, s.drift_share[0].real, s.theta)
    predicted, extent = update(s, m, m.variance, 1.0)
    return e, predicted, extent


@routine
def let_drift(
    f: Factor, joint: Factor, drift: Pointer, growth: float, share: float, theta: Pointer
) -> None:
    """P = growth·P + share·G·Gᴴ, also while P is infinite. Row i of `drift` is column i of G.

    With θ_new = θ + G·w and w of variance `share`, each row of R·θ = rhs is an equation in
    (w, θ_new). Factorising those leaves, in the last n rows, what is known of θ_new alone.
    `joint` is the room for that, and what stays undetermined takes its value from `theta`.
    """
    n, q = f.n, joint.n - f.n
    make_empty(joint)
    for i in range(q):
        joint.v[i] = share
    for j in range(n):
        if f.v[j].real < np.inf:
            load_row(f, j, f.row)
            clear(joint.row, q + n)
            for i in range(q):
                joint.row[i] = -dot(f.row, at(drift, i * padded(n)), n)
            for i in range(n):
                joint.row[q + i] = f.row[i]
            if f.v[j] == 0:
                impose(joint, f.rhs[j])
            else:
                eliminate(joint, f.rhs[j], growth * f.v[j].real, 1.0)
    for j in range(n):
        f.v[j], f.norms[j] = joint.v[q + j], joint.norms[q + j]
        f.rhs[j] = joint.rhs[q + j] if f.v[j].real < np.inf else theta[j]
        for i in range(n):
            f.R[j * padded(n) + i] = joint.R[(q + j) * padded(q + n) + q + i]


def _drifting_fields(n: int, k: int, rank: int) -> dict[str, Field]:
    joint = {"joint": scratch(*factor_field(rank + n).shape), "joint_work": work_field(rank + n)}
    return {**factor_fields(n), "drift": array(rank, n), "drift_share": scratch(), **joint}


DRIFTING_QR = Recursion(
    "drifting_qr", _drifting_fields, drifting_qr_step, factor_trace, factor_diagonal
)
