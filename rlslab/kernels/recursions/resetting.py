"""Forgetting towards a floor, so that P stays bounded while the plant idles."""

from rlslab.kernels.compiler import inline
from rlslab.kernels.factor import eliminate, factor_at, factor_field, load_row
from rlslab.kernels.information import (
    factor_diagonal,
    factor_fields,
    follow_trace,
    innovation,
    lose_trace,
    main_factor,
    running_trace,
    running_trace_fields,
    update,
)
from rlslab.kernels.simd.packs import Number
from rlslab.kernels.simd.vectors import dot
from rlslab.kernels.state import Measurement, Recursion, State


@inline
def resetting_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """Ω = λΩ + (1−λ)Ω∞ + x̄xᵀ. Ω∞ enters as n made-up measurements that agree with θ."""
    e = innovation(s, m)
    if m.lam < 1:
        f, floor = main_factor(s), factor_at(s.floor, s.work, s.n, s.n)
        for j in range(s.n):
            load_row(floor, j, f.row)
            agreeing, variance = dot(f.row, s.theta, s.n), floor.v[j].real / (1 - m.lam)
            eliminate(f, agreeing, variance, m.lam if j == 0 else 1.0)
    predicted, extent = update(s, m, m.variance, 1.0)
    if m.lam < 1:
        lose_trace(s)
    else:
        follow_trace(s, 1.0, predicted)
    return e, predicted, extent


RESETTING = Recursion(
    "resetting",
    lambda n, k: {**factor_fields(n), "floor": factor_field(n), **running_trace_fields(n)},
    resetting_step,
    running_trace,
    factor_diagonal,
)
