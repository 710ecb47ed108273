"""Forgetting that speeds up while the innovations are larger than usual."""

import numpy as np

from rlslab.kernels.compiler import inline
from rlslab.kernels.factor import quadratic_form
from rlslab.kernels.information import (
    ROUNDING,
    factor_diagonal,
    factor_fields,
    follow_trace,
    innovation,
    main_factor,
    running_trace,
    running_trace_fields,
    update,
)
from rlslab.kernels.simd.packs import Number, abs2
from rlslab.kernels.state import NUMBER, Field, Measurement, Recursion, State

RECENT_ROWS = 10
USUAL_ROWS = 300
# The usual size takes no square larger than this many times itself, so a change stands out.
CLIP = 9.0


@inline
def variable_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """λₜ = max(λ_min, λ·min(1, threshold·usual/recent)), from two means of |e|²/(1 + xᵀPx̄)."""
    e = innovation(s, m)
    square = max(abs2(e), ROUNDING * abs2(m.y)) / (1 + quadratic_form(main_factor(s), s.x))
    informative = 0 < square < np.inf
    if informative:
        s.rows[0] += 1.0
        rows, usual = s.rows[0].real, s.usual[0].real
        s.recent[0] += (square - s.recent[0].real) / min(rows, RECENT_ROWS)
        clipped = square if rows <= RECENT_ROWS else min(square, CLIP * usual)
        s.usual[0] += (clipped - usual) / min(rows, USUAL_ROWS)
    lam = m.lam
    if m.first:
        allowed = s.threshold[0].real * s.usual[0].real
        if informative and s.recent[0].real > allowed:
            lam = max(min(s.lam_min[0].real, lam), lam * allowed / s.recent[0].real)
        s.signal[0] = lam
    predicted, extent = update(s, m, m.variance, lam)
    follow_trace(s, lam, predicted)
    return e, predicted, extent


def _fields(n: int, k: int) -> dict[str, Field]:
    numbers = ("lam_min", "threshold", "rows", "recent", "usual")
    return {**factor_fields(n), **running_trace_fields(n), **dict.fromkeys(numbers, NUMBER)}


VARIABLE = Recursion("variable", _fields, variable_step, running_trace, factor_diagonal)
