"""The watch of `kernels.windup`, seen from NumPy: how it starts, and how a plugin gets one."""

import copy
from typing import Any, Self

import numpy as np

from rlslab.errors import InputError
from rlslab.kernels import windup


def windup_start(variances: np.ndarray, watched: int) -> dict[str, Any]:
    """The first state of a watch on the first `watched` parameters, from P0's diagonal."""
    with np.errstate(over="ignore"):
        limits = windup.UNCONFIRMED_GROWTH * np.maximum(variances, 1.0)
    return {
        "watched": watched,
        "last_diagonal": variances,
        "limits": limits,
        "lowest_log_det": np.inf,
    }


class Watches:
    """A watch for each trial of a plugin. It looks at P after every `interval`-th step."""

    def __init__(self, P: np.ndarray, count: int) -> None:
        self.n, layout = len(P), windup.layout(len(P))
        self.interval = max(windup.SHORTEST_INTERVAL, 2 * self.n)
        self.states = np.zeros((count, layout.size))
        for key, value in windup_start(abs(P.diagonal()), self.n).items():
            layout.write(self.states, key, value)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.states = self.states.copy()
        return twin

    def look(self, trial: int, stack: np.ndarray) -> tuple[int, np.ndarray] | None:
        """Look at each P in turn. If an alarm begins: at which, and the lost parameters."""
        diagonals = np.ascontiguousarray(abs(stack.diagonal(0, 1, 2)), float)
        if diagonals.shape[1:] != (self.n,):
            raise InputError(f"A plugin's P must stay {self.n} by {self.n}. Mend its step.")
        if not diagonals.all():
            # A parameter that is known has no part in the determinant.
            counts = diagonals > 0
            stack = np.where(counts[:, None] & counts[:, :, None], stack, np.eye(self.n))
        signs, log_dets = np.linalg.slogdet(stack)
        log_dets = np.where(signs != 0, log_dets, np.nan).astype(float)
        plan, marks = windup.layout(self.n).plan, np.zeros(self.n, np.int64)
        first = windup.kernel()(self.states[trial], plan, diagonals, log_dets, marks)
        return (first, np.flatnonzero(marks)) if first >= 0 else None

    def is_alarmed(self, trial: int) -> bool:
        return bool(windup.layout(self.n).read(self.states, "alarmed")[trial])

    def restore(self, state: np.ndarray) -> None:
        self.states[0] = state
        # The kernel uses this as an index, so it is not taken from a file.
        windup.layout(self.n).write(self.states, "watched", self.n)
