"""Least squares on a sliding window, without ever subtracting a row.

Time is cut into laps of `length` steps. The window is the current lap so far plus the tail of
the lap before. When a lap ends, the factor of each of its tails is built, from the last row
backwards; each step then merges one tail with the current lap's factor. A row that has left
the window is in neither, so it leaves no rounding error behind.
"""

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.factor import (
    Factor,
    absorb,
    eliminate,
    factor_at,
    factor_field,
    factor_size,
    forget_all,
    is_determined,
    load_row,
)
from rlslab.kernels.information import (
    factor_diagonal,
    factor_fields,
    factor_trace,
    innovation,
    main_factor,
    update,
)
from rlslab.kernels.simd.packs import Number, at
from rlslab.kernels.simd.vectors import copy, padded
from rlslab.kernels.state import NUMBER, Field, Measurement, Recursion, State, added
from rlslab.kernels.windup import look_after_this_step


@inline
def window_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    e = innovation(s, m)
    lap = factor_at(s.lap, s.work, s.n, s.n)
    if s.slot[0].real >= s.length * s.block:
        _build_tails(s, lap)
    if m.first and s.full[0] != 0:
        _merge(s, lap)
    slot = int(s.slot[0].real)
    seen = 1.0 if m.seen else 0.0
    s.count[0] += seen - s.seen[slot]
    copy(s.x, at(s.xs, slot * padded(s.n)), s.n)
    s.ys[slot], s.seen[slot], s.slot[0] = m.y, seen, slot + 1.0
    s.variances[slot] = m.variance
    absorb(lap, s.x, m.y, m.variance, 1.0)
    predicted, extent = update(s, m, m.variance, 1.0)
    if predicted == np.inf or not is_determined(main_factor(s)):
        look_after_this_step(s)
    return e, predicted, extent


@routine
def _build_tails(s: State, lap: Factor) -> None:
    """Tail i holds the lap's steps after step i. The prior is in none: it has left the window."""
    size = factor_size(s.n)
    forget_all(lap)
    for i in range(s.length - 1, -1, -1):
        copy(s.lap, at(s.tails, i * size), size)
        for slot in range(i * s.block, (i + 1) * s.block):
            absorb(lap, at(s.xs, slot * padded(s.n)), s.ys[slot], s.variances[slot].real, 1.0)
    forget_all(lap)
    if s.full[0] == 0:
        # The variances so far owed something to the prior.
        for j in range(s.n):
            s.limits[j] = np.inf
    s.slot[0], s.full[0] = 0.0, 1.0


@routine
def _merge(s: State, lap: Factor) -> None:
    """Set the main factor to the window without the step that is arriving."""
    f, size = main_factor(s), factor_size(s.n)
    copy(at(s.tails, int(s.slot[0].real) // s.block * size), s.factor, size)
    f.cost[0] += lap.cost[0]
    for j in range(s.n):
        if f.v[j].real == np.inf:
            # What the window does not determine stays where it was.
            f.rhs[j] = s.theta[j]
    for j in range(s.n):
        if 0 < lap.v[j].real < np.inf:
            load_row(lap, j, f.row)
            eliminate(f, lap.rhs[j], lap.v[j].real, 1.0)


def _fields(n: int, k: int, length: int, block: int) -> dict[str, Field]:
    rows = length * block
    shapes = {"xs": (rows, n), "ys": (rows,), "seen": (rows,)}
    shapes["tails"] = (length, *factor_field(n).shape)
    return {
        **factor_fields(n),
        "lap": factor_field(n),
        **dict.fromkeys(("slot", "full", "count"), NUMBER),
        **{name: Field(shape, history=True) for name, shape in shapes.items()},
        **added({"variances": Field((rows,), history=True)}),
    }


WINDOW = Recursion("window", _fields, window_step, factor_trace, factor_diagonal)
