"""Huber's weights, on a scale taken from a running median."""

import math

import numpy as np

from rlslab.kernels.compiler import inline
from rlslab.kernels.factor import quadratic_form
from rlslab.kernels.information import (
    ROUNDING,
    factor_fields,
    factor_trace,
    innovation,
    main_factor,
    update,
)
from rlslab.kernels.packs import Number, abs2
from rlslab.kernels.state import NUMBER, Field, Measurement, Recursion, State, array

# The median of |e| for normal noise with σ = 1.
NORMAL_MEDIAN = 0.6744897501960817
START_ROWS = 60
START_ROWS_PER_PARAMETER = 8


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
        if rows <= START_ROWS + START_ROWS_PER_PARAMETER * s.n:
            # The first rows got in before any outlier could be told, so they are faded out.
            lam *= ((rows + s.n) / (rows + s.n + 1)) ** 3
    predicted, extent = update(s, m, variance, lam)
    return e, predicted, extent


@inline
def _running_median(s: State, size: float) -> float:
    """Put `size` in place of the oldest one, keep them sorted, and return the lower median."""
    rows = int(s.rows[0].real)
    slot, held = rows % s.span, min(rows + 1, s.span)
    i = held - 1
    if rows >= s.span:
        while i > 0 and s.ranked[i] != s.sizes[slot]:
            i -= 1
    while i > 0 and s.ranked[i - 1].real > size:
        s.ranked[i] = s.ranked[i - 1]
        i -= 1
    while i < held - 1 and s.ranked[i + 1].real < size:
        s.ranked[i] = s.ranked[i + 1]
        i += 1
    s.ranked[i] = s.sizes[slot] = size
    s.rows[0] += 1.0
    return s.ranked[(held - 1) // 2].real


def _fields(n: int, k: int, span: int) -> dict[str, Field]:
    median = {"sizes": array(span), "ranked": array(span), "rows": NUMBER}
    return {**factor_fields(n), **median, "threshold": NUMBER}


ROBUST = Recursion("robust", _fields, robust_step, factor_trace)
