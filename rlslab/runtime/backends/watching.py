"""The watch of `kernels.watch`, seen from NumPy: how it starts, and how a plugin gets one."""

from typing import Any

import numpy as np

from rlslab.kernels import watch


def watch_start(variances: np.ndarray, watched: int) -> dict[str, Any]:
    """The first state of a watch on the first `watched` parameters, from P0's diagonal."""
    with np.errstate(over="ignore"):
        limits = watch.UNCONFIRMED_GROWTH * np.maximum(variances, 1.0)
    return {
        "watched": watched,
        "last_diagonal": variances,
        "limits": limits,
        "lowest_log_det": np.inf,
    }


class Watches:
    """A watch for each trial of an estimator whose steps run in NumPy."""

    def __init__(self, P: np.ndarray, count: int) -> None:
        self.n, layout = len(P), watch.layout(len(P))
        self.states = np.zeros((count, layout.size))
        for key, value in watch_start(abs(P.diagonal()), self.n).items():
            layout.write(self.states, key, value)

    def look(self, trial: int, P: np.ndarray, step: int) -> np.ndarray | None:
        """If an alarm begins at this step, the indices of the parameters that are lost."""
        if step % max(watch.SHORTEST_INTERVAL, 2 * self.n):
            return None
        diagonal, marks = abs(P.diagonal()).astype(float), np.zeros(self.n, np.int64)
        sign, log_det = np.linalg.slogdet(P[np.ix_(diagonal > 0, diagonal > 0)])
        state, plan = self.states[trial], watch.layout(self.n).plan
        begins = watch.kernel()(state, plan, diagonal, float(log_det) if sign else np.nan, marks)
        return np.flatnonzero(marks) if begins else None

    def is_alarmed(self, trial: int) -> bool:
        return bool(watch.layout(self.n).read(self.states, "alarmed")[trial])

    def restore(self, state: np.ndarray) -> None:
        self.states[0] = state
        # The kernel uses this as an index, so it is not taken from a file.
        watch.layout(self.n).write(self.states, "watched", self.n)
