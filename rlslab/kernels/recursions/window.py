"""Least squares on a sliding window, without ever subtracting a row.

Time is cut into laps of `length` steps. The window is the current lap so far plus the tail of
the lap before. When a lap ends, the factor of each of its tails is built, from the last row
backwards; each step then merges one tail with the current lap's factor. A row that has left
the window is in neither, so it leaves no rounding error behind.

A window of a duration holds any number of rows, so its lap ends when the tails have run out.
"""

import numpy as np

from rlslab.kernels.arguments import EDGE, NOW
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
from rlslab.kernels.simd.packs import Number, Pointer, at
from rlslab.kernels.simd.vectors import copy, padded
from rlslab.kernels.state import (
    NUMBER,
    Field,
    Measurement,
    Recursion,
    State,
    added,
    history,
    scratch,
)
from rlslab.kernels.windup import look_after_this_step


@inline
def window_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    e = innovation(s, m)
    lap = factor_at(s.lap, s.work, s.n, s.n)
    if s.slot[0].real >= s.length * s.block:
        _build_tails(s, lap)
    if m.first and s.full[0] != 0:
        _merge(s, lap, int(s.slot[0].real) // s.block)
    slot = int(s.slot[0].real)
    seen = 1.0 if m.seen else 0.0
    s.count[0] += seen - s.seen[slot]
    copy(s.x, at(s.xs, slot * padded(s.n)), s.n)
    s.ys[slot], s.seen[slot], s.slot[0] = m.y, seen, slot + 1.0
    s.variances[slot] = m.variance
    predicted, extent = _add_row(s, m, lap)
    return e, predicted, extent


@inline
def _add_row(s: State, m: Measurement, lap: Factor) -> tuple[float, float]:
    absorb(lap, s.x, m.y, m.variance, 1.0)
    predicted, extent = update(s, m, m.variance, 1.0)
    if predicted == np.inf or not is_determined(main_factor(s)):
        look_after_this_step(s)
    return predicted, extent


@routine
def _build_tails(s: State, lap: Factor) -> None:
    """Tail i holds the lap's steps after step i. The prior is in none: it has left the window."""
    size = factor_size(s.n)
    forget_all(lap)
    for i in range(s.length - 1, -1, -1):
        copy(s.lap, at(s.tails, i * size), size)
        for slot in range(i * s.block, (i + 1) * s.block):
            absorb(lap, at(s.xs, slot * padded(s.n)), s.ys[slot], s.variances[slot].real, 1.0)
    _start_lap(s, lap)
    s.slot[0] = 0.0


@inline
def _start_lap(s: State, lap: Factor) -> None:
    forget_all(lap)
    if s.full[0] == 0:
        # The variances so far owed something to the prior.
        for j in range(s.n):
            s.limits[j] = np.inf
    s.full[0] = 1.0


@routine
def _merge(s: State, lap: Factor, tail: int) -> None:
    """Set the main factor to the window without the step that is arriving."""
    f, size = main_factor(s), factor_size(s.n)
    copy(at(s.tails, tail * size), s.factor, size)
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


@inline
def duration_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """The window is the slots from `oldest` up to `slot`, and the lap those from `lap_start`."""
    e = innovation(s, m)
    lap = factor_at(s.lap, s.work, s.n, s.n)
    if m.first and _drop_old_rows(s):
        if s.oldest[0].real > s.lap_start[0].real:
            _rebuild_tails(s, lap)
        _merge(s, lap, int(s.oldest[0].real))
    if s.now[0] == s.now[0]:
        slot, seen = int(s.slot[0].real), 1.0 if m.seen else 0.0
        copy(s.x, at(s.xs, slot * padded(s.n)), s.n)
        s.ys[slot], s.seen[slot], s.variances[slot], s.times[slot] = m.y, seen, m.variance, s.now[0]
        s.slot[0], s.count[0] = slot + 1.0, s.count[0] + seen
    predicted, extent = _add_row(s, m, lap)
    return e, predicted, extent


@inline
def _drop_old_rows(s: State) -> bool:
    before = oldest = int(s.oldest[0].real)
    while oldest < s.slot[0].real and s.times[oldest].real <= s.edge[0].real:
        s.count[0] -= s.seen[oldest]
        oldest += 1
    s.oldest[0] = float(oldest)
    return oldest > before


@routine
def _rebuild_tails(s: State, lap: Factor) -> None:
    """Move the window to the first slots. Tail i then holds its slots from i on."""
    size, width, oldest = factor_size(s.n), padded(s.n), int(s.oldest[0].real)
    rows = int(s.slot[0].real) - oldest
    for i in range(rows):
        copy(at(s.xs, (oldest + i) * width), at(s.xs, i * width), s.n)
        s.ys[i], s.seen[i] = s.ys[oldest + i], s.seen[oldest + i]
        s.variances[i], s.times[i] = s.variances[oldest + i], s.times[oldest + i]
    forget_all(lap)
    copy(s.lap, at(s.tails, rows * size), size)
    for i in range(rows - 1, -1, -1):
        absorb(lap, at(s.xs, i * width), s.ys[i], s.variances[i].real, 1.0)
        copy(s.lap, at(s.tails, i * size), size)
    _start_lap(s, lap)
    s.oldest[0], s.lap_start[0], s.slot[0] = 0.0, float(rows), float(rows)


@inline
def _note_edge(s: State, timing: Pointer) -> None:
    s.now[0], s.edge[0] = timing[NOW], timing[EDGE]


def _duration_fields(n: int, k: int, length: int) -> dict[str, Field]:
    """For up to `length` measurements in the window; the tails and the lap may each have those."""
    return {
        **factor_fields(n),
        "lap": factor_field(n),
        **dict.fromkeys(("oldest", "lap_start", "slot", "full", "count"), NUMBER),
        **dict.fromkeys(("now", "edge"), scratch()),
        **dict.fromkeys(("ys", "seen", "variances", "times"), history(2 * length)),
        "xs": history(2 * length, n),
        "tails": history(length + 1, *factor_field(n).shape),
    }


DURATION_WINDOW = Recursion(
    "duration_window",
    _duration_fields,
    duration_step,
    factor_trace,
    factor_diagonal,
    note_time=_note_edge,
)
