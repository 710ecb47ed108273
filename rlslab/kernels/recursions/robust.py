"""Huber's weights, on a scale taken from a running median.

A spike among the first rows cannot be told as it arrives, and neither can one in a row that
determines a new parameter. Such rows and those after them are held, with the factor as it was
before them, and are fitted again once there are enough. Revision 1 fades its first rows instead.
"""

import math

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.factor import absorb, factor_field, factor_size, quadratic_form, solve
from rlslab.kernels.information import (
    ROUNDING,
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
from rlslab.kernels.simd.packs import Number, Pointer, abs2, at
from rlslab.kernels.simd.vectors import copy, dot, inner, padded
from rlslab.kernels.state import NUMBER, Field, Measurement, Recursion, State, added, array, scratch

# The median of |e| for normal noise with σ = 1.
NORMAL_MEDIAN = 0.6744897501960817
START_ROWS = 60
START_ROWS_PER_PARAMETER = 8
# A row with 1 + xᵀPx̄ above this decides some direction of θ all but alone.
DECISIVE_SPREAD = 1e3
# A refit ends once no weight changes by this factor. A spike of 1e38 takes some 40 rounds.
SETTLED = 1.1
MOST_ROUNDS = 300


@inline
def robust_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """Weight min(1, threshold·σ/|w|) for w = e/√(1 + xᵀPx̄), with σ from the median of |w|."""
    e = innovation(s, m)
    spread = 1 + quadratic_form(main_factor(s), s.x)
    size = math.sqrt(max(abs2(e), ROUNDING * abs2(m.y)) / spread)
    variance, lam = 1.0, m.lam
    if 0 < size < np.inf:
        sigma = _running_median(s, size) / NORMAL_MEDIAN
        s.signal[0] = sigma
        excess = size / (s.threshold[0].real * sigma)
        if excess > 1:
            # This variance moves θ as far as an innovation at the threshold would.
            variance = 1 + spread * (excess - 1)
        rows = s.rows[0].real
        if s.revision == 1 and rows <= START_ROWS + START_ROWS_PER_PARAMETER * s.n:
            lam *= ((rows + s.n) / (rows + s.n + 1)) ** 3
    is_due = s.revision > 1 and _hold(s, m, variance, spread)
    predicted, extent = update(s, m, variance, lam)
    follow_trace(s, lam, predicted)
    return e, predicted, _refit(s) if is_due else extent


@routine
def _hold(s: State, m: Measurement, variance: float, spread: float) -> bool:
    """Keep the row if it belongs to a start. True after a quarter, half and all of the start."""
    length = START_ROWS + START_ROWS_PER_PARAMETER * s.n
    held, end = int(s.held[0].real), int(s.hold_until[0].real)
    if spread > DECISIVE_SPREAD:
        held = 0 if held >= end else held
        # A start within a start makes it longer, as far as there is room.
        end = min(held + length, s.room)
    if held >= end:
        return False
    if held == 0:
        copy(s.factor, s.before, factor_size(s.n))
        s.fading[0] = 1.0
    # Rows that say nothing of θ take no room, and pass their forgetting on to the next.
    s.fading[0] = max(s.fading[0].real * m.lam, 1e-300)
    if inner(s.x, s.x, s.n).real == 0:
        return False
    copy(s.x, at(s.xs, held * padded(s.n)), s.n)
    s.ys[held], s.lams[held], s.variances[held] = m.y, s.fading[0], variance
    s.held[0], s.hold_until[0], s.fading[0] = held + 1.0, float(end), 1.0
    left = end - held - 1
    return left in (0, length // 2, 3 * length // 4)


@routine
def _refit(s: State) -> float:
    """Iteratively reweighted least squares on the rows that are held. Returns P's size."""
    f, held, extent = main_factor(s), int(s.held[0].real), 0.0
    lose_trace(s)
    for _ in range(MOST_ROUNDS):
        has_settled = _reweigh_held(s, held)
        copy(s.before, s.factor, factor_size(s.n))
        for t in range(held):
            absorb(f, at(s.xs, t * padded(s.n)), s.ys[t], s.variances[t].real, s.lams[t].real)
        extent = solve(f, s.theta, s.gain)
        if has_settled:
            break
    # A spike also spoiled the innovations after it, so the median starts again from the residuals.
    s.rows[0] = 0.0
    for t in range(held):
        if s.residuals[t].real > 0:
            s.signal[0] = _running_median(s, s.residuals[t].real) / NORMAL_MEDIAN
    return extent


@inline
def _reweigh_held(s: State, held: int) -> bool:
    """Huber's weights from the residuals at θ. Are they much as they were?"""
    # Fitting n parameters has shrunk the residuals by about this much.
    shrinkage, count = max(1 - s.n / held, 0.5), 0
    for t in range(held):
        square = abs2(s.ys[t] - dot(at(s.xs, t * padded(s.n)), s.theta, s.n))
        size = math.sqrt(max(square, ROUNDING * abs2(s.ys[t])) / shrinkage)
        s.residuals[t] = size
        if size > 0:
            _rank(s.ranked_residuals, count, count + 1, size)
            count += 1
    if count == 0:
        return True
    limit = s.threshold[0].real * s.ranked_residuals[(count - 1) // 2].real / NORMAL_MEDIAN
    has_settled = True
    for t in range(held):
        variance = max(1.0, s.residuals[t].real / limit)
        has_settled &= 1 / SETTLED < variance / s.variances[t].real < SETTLED
        s.variances[t] = variance
    return has_settled


@inline
def _running_median(s: State, size: float) -> float:
    """Put `size` in place of the oldest one, keep them sorted, and return the lower median."""
    rows = int(s.rows[0].real)
    slot, held = rows % s.span, min(rows + 1, s.span)
    i = held - 1
    if rows >= s.span:
        while i > 0 and s.ranked[i] != s.sizes[slot]:
            i -= 1
    _rank(s.ranked, i, held, size)
    s.sizes[slot] = size
    s.rows[0] += 1.0
    return s.ranked[(held - 1) // 2].real


@inline
def _rank(ranked: Pointer, i: int, count: int, size: float) -> None:
    """Put `size` in place of element i of `count` sorted ones, and keep them sorted."""
    while i > 0 and ranked[i - 1].real > size:
        ranked[i] = ranked[i - 1]
        i -= 1
    while i < count - 1 and ranked[i + 1].real < size:
        ranked[i] = ranked[i + 1]
        i += 1
    ranked[i] = size


def _fields(n: int, k: int, span: int, room: int, revision: int) -> dict[str, Field]:
    median = {"sizes": array(span), "ranked": array(span), "rows": NUMBER}
    start = {
        "before": factor_field(n),
        "xs": array(room, n),
        **dict.fromkeys(("ys", "lams", "variances"), array(room)),
        **dict.fromkeys(("residuals", "ranked_residuals"), scratch(room)),
        **dict.fromkeys(("held", "hold_until", "fading"), NUMBER),
    }
    return {
        **factor_fields(n),
        **running_trace_fields(n),
        **median,
        "threshold": NUMBER,
        **added(start),
    }


ROBUST = Recursion("robust", _fields, robust_step, running_trace, factor_diagonal)
