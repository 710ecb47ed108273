"""Noticing that the data no longer determine a parameter.

Every few steps, each parameter's variance (its element of P's diagonal) is compared with the
smallest that the data had given it, so the units of a column do not matter.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from rlslab.kernels.compiler import array_type, compiled, inline
from rlslab.kernels.simd.packs import Pointer, address
from rlslab.kernels.state import State, StateLayout, watch_fields

# A look can cost n³, so looks are also at least 2n steps apart.
SHORTEST_INTERVAL = 16
GROWTH = 1e4
# The growth that is allowed from a variance that the data have not confirmed, such as P0's.
UNCONFIRMED_GROWTH = 1e8
# An alarm names the parameters within this factor of their limit, and ends once none is.
MARGIN = 10.0
# Losing a direction raises log det P. A regressor that only moves away from 0, as time does,
# raises the constant's variance but leaves the determinant alone.
LOG_DET_GROWTH = float(np.log(100))

# `kernel` binds this.
bind: Any = None


@inline
def is_due(s: State) -> bool:
    """Count a step."""
    s.since_look[0] += 1.0
    return s.since_look[0].real >= max(SHORTEST_INTERVAL, 2 * s.n)


@inline
def look_after_this_step(s: State) -> None:
    s.since_look[0] = SHORTEST_INTERVAL + 2.0 * s.n


@inline
def unwatched(s: State) -> float:
    """The `diagonal` of a recursion that cannot lose a parameter."""
    return np.nan


@inline
def look(s: State, log_det: float) -> bool:
    """Judge `s.diagonal`; true when an alarm begins. `log_det` is NaN where it is not known."""
    s.since_look[0] = 0.0
    if log_det < s.lowest_log_det[0].real:
        s.lowest_log_det[0] = log_det
    has_spread = not log_det < s.lowest_log_det[0].real + LOG_DET_GROWTH
    is_lost = is_near = False
    for j in range(int(s.watched[0].real)):
        now, last, limit = s.diagonal[j].real, s.last_diagonal[j].real, s.limits[j].real
        if now < last:
            # Only data lower a variance. The larger of the two looks counts, so that neither one
            # huge regressor nor a diagonal that passes through zero (ivrls) sets the limit.
            limit = min(limit, GROWTH * last if last < np.inf else UNCONFIRMED_GROWTH * now)
        elif last < now == np.inf:
            limit, is_lost = min(limit, GROWTH * last), True
        is_lost |= has_spread and min(now, last) > limit
        is_near |= MARGIN * now > limit
        s.last_diagonal[j], s.limits[j] = now, limit
    was_alarmed = s.alarmed[0] != 0
    s.alarmed[0] = 1.0 if is_lost or (was_alarmed and is_near) else 0.0
    return is_lost and not was_alarmed


@inline
def mark_lost(s: State, marks: Pointer) -> None:
    for j in range(int(s.watched[0].real)):
        marks[j] = MARGIN * s.last_diagonal[j].real > s.limits[j].real


def look_alone(
    state: np.ndarray,
    plan: np.ndarray,
    diagonals: np.ndarray,
    log_dets: np.ndarray,
    marks: np.ndarray,
) -> int:
    """Several looks on a state that holds only a watch, for a plugin.

    Returns the first look at which an alarm begins, or −1.
    """
    s, first = bind(address(state), address(plan)), -1
    for i in range(len(log_dets)):
        for j in range(s.n):
            s.diagonal[j] = diagonals[i, j]
        if look(s, log_dets[i]) and first < 0:
            first = i
            mark_lost(s, address(marks))
    return first


@functools.lru_cache(maxsize=64)
def layout(n: int) -> StateLayout:
    return StateLayout("Watch", {"n": n}, watch_fields(n))


@functools.cache
def kernel() -> Callable[..., int]:
    """`look_alone`, compiled."""
    reals, integers = array_type(np.float64, 1), array_type(np.int64, 1)
    signature = (reals, integers, array_type(np.float64, 2), reals, integers)
    return compiled(look_alone, "watch", lambda: signature, lambda: {"bind": layout(1).binder()})
