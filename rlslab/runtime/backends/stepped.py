"""A backend on a plugin's NumPy `step`."""

import copy
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from rlslab.errors import InputError
from rlslab.kernels.arguments import Outputs
from rlslab.runtime.backends.base import Backend, Wanted
from rlslab.runtime.backends.watching import Watches
from rlslab.runtime.rows import Rows, Shape, refuse_infinity

_WATCH = "watch/state"


class SteppedBackend(Backend):
    """Calls `estimator.start`, `.step` and `.skip`, and keeps the contract around them."""

    def __init__(self, estimator: Any, shape: Shape, count: int) -> None:
        super().__init__(shape, shape.n, count)
        self.estimator = estimator
        first = {key: np.array(value) for key, value in estimator.start(shape.n).items()}
        if "theta" not in first or first["theta"].shape != (shape.n,):
            raise InputError(f"{estimator.name}.start(n) must return a 'theta' of shape (n,).")
        first.update({key: first[key].astype(shape.dtype) for key in {"theta", "P"} & first.keys()})
        self.states = [_namespace(first) for _ in range(count)]
        forgets = estimator.settings.get("lam", 1.0) < 1
        has_p = np.shape(first.get("P", 0)) == (shape.n, shape.n)
        self.watches = Watches(first["P"], count) if forgets and has_p else None

    def copy(self) -> Self:
        twin = super().copy()
        twin.states = copy.deepcopy(self.states)
        twin.watches = copy.deepcopy(self.watches)
        return twin

    def feed(self, rows: Rows, wanted: Wanted) -> Outputs:
        refuse_infinity(rows)
        out = wanted.blank(rows, self.parameters)
        missing = np.isnan(rows.y) | np.isnan(rows.x).any(axis=3)
        if rows.instruments is not None:
            missing |= np.isnan(rows.instruments).any(axis=3)
        with np.errstate(all="ignore"):
            for trial in np.flatnonzero(self.running):
                self._feed_trial(int(trial), rows, ~missing[trial], wanted, out)
        self.steps += rows.steps
        return out

    def _feed_trial(
        self, trial: int, rows: Rows, seen: np.ndarray, wanted: Wanted, out: Outputs
    ) -> None:
        state = self.states[trial]
        for t in range(rows.steps):
            row = t // wanted.every
            errors = rows.y[trial, t] - rows.x[trial, t] @ state.theta
            out.innovation[trial, t] = errors * np.where(seen[t], 1, np.nan)
            try:
                if seen[t].any():
                    self.estimator.step(state, **_measurement(rows, trial, t, seen[t]))
                else:
                    self.estimator.skip(state)
                healthy = all(np.isfinite(value).all() for value in vars(state).values())
            except (ArithmeticError, np.linalg.LinAlgError):
                healthy = False
            if not healthy:
                self.mark_diverged(trial, t)
                return
            lost = self.watches.look(trial, state.P, self.steps + t + 1) if self.watches else None
            if lost is not None:
                self.mark_lost(trial, t + 1, lost)
            out.theta[trial, row] = state.theta
            if hasattr(state, "P"):
                out.trace_p[trial, row] = np.trace(state.P).real
            if wanted.extras:
                out.gain_norm[trial, row] = np.linalg.norm(getattr(state, "gain", np.nan))
                out.signal[trial, row] = getattr(state, "signal", np.nan)
            if wanted.stderr:
                out.stderr[trial, row] = getattr(state, "stderr", np.nan)

    def _stack(self, key: str) -> np.ndarray | None:
        known = [getattr(state, key) for state in self.states if hasattr(state, key)]
        return np.array(known) if len(known) == len(self.states) else None

    def theta(self) -> np.ndarray:
        return np.array([state.theta for state in self.states])

    def covariance(self) -> np.ndarray | None:
        return self._stack("P")

    def gain(self) -> np.ndarray | None:
        return self._stack("gain")

    def stderr(self) -> np.ndarray | None:
        return self._stack("stderr")

    def is_wound_up(self, trial: int) -> bool:
        return self.watches is not None and self.watches.is_alarmed(trial)

    def export(self) -> dict[str, np.ndarray]:
        own = {key: np.array(value) for key, value in vars(self.states[0]).items()}
        return {**own, _WATCH: self.watches.states[0].copy()} if self.watches else own

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        if self.watches and _WATCH in arrays:
            self.watches.restore(arrays[_WATCH])
        arrays = {key: array for key, array in arrays.items() if key != _WATCH}
        if arrays["theta"].shape != (self.parameters,):
            raise ValueError("theta has the wrong shape")
        fresh = self.export()
        promoted = {key: np.result_type(a, fresh.get(key, a)) for key, a in arrays.items()}
        self.states = [_namespace({key: a.astype(promoted[key]) for key, a in arrays.items()})]


def _namespace(arrays: dict[str, np.ndarray]) -> SimpleNamespace:
    return SimpleNamespace(**{key: a.copy() if a.ndim else a[()] for key, a in arrays.items()})


def _measurement(rows: Rows, trial: int, t: int, seen: np.ndarray) -> dict[str, Any]:
    """Copies of the components that are present, without the block axis for a scalar."""
    given = {}
    for name, array in rows.arrays().items():
        value = array[trial % len(array), t % array.shape[1]]
        if name == "weights" and not seen.all():
            value = np.linalg.inv(np.linalg.inv(value)[np.ix_(seen, seen)])
        elif name in ("weights", "noise_cov"):
            value = value[np.ix_(seen, seen)]
        else:
            value = value[seen]
        if not rows.is_block:
            value = value[0, 0].real if name in ("weights", "noise_cov") else value[0]
        given[name] = value
    return given
