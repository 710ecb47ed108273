"""A backend on a plugin's NumPy `step`, run in Python."""

import cmath
from contextlib import suppress
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from rlslab.errors import DivergenceError, InputError
from rlslab.inputs.rows import Rows, Shape, refuse_infinity
from rlslab.kernels.arguments import Outputs
from rlslab.numerics.constraints import Constraints
from rlslab.numerics.spread import Spread
from rlslab.runtime.backends.base import Backend, FastUpdate, Wanted
from rlslab.runtime.backends.plugin_state import IntegerOverflow, copy_of, new_state, settle
from rlslab.runtime.backends.windup import Watches
from rlslab.runtime.estimates import Estimates

_KEPT_P_VALUES = 1 << 18
_NOISE = ("weights", "noise_cov")
_WATCH = "watch/state"


class Measurements:
    """A scalar measurement has no axis for components. In a block, those present come first."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        missing = np.isnan(rows.y)
        for array in (rows.x, rows.instruments):
            if array is not None and (gaps := np.isnan(array)).any():
                missing |= gaps.any(axis=3)
        self.missing = missing
        self.present = missing.shape[2] - missing.sum(axis=2, dtype=np.intp)
        """For each trial and row, the number of components that are not missing."""
        self._arrays = {name: np.ascontiguousarray(a) for name, a in rows.arrays().items()}
        for name in self._arrays.keys() & _NOISE:
            matrices = self._arrays[name]
            if matrices.shape[:2] != missing.shape[:2]:
                self._arrays[name] = np.broadcast_to(matrices, (*missing.shape, missing.shape[2]))
        if not rows.is_block:
            self._arrays = {
                name: array[:, :, 0, 0].real if name in _NOISE else array[:, :, 0]
                for name, array in self._arrays.items()
            }
        elif missing.any():
            self._close_gaps()

    def _close_gaps(self) -> None:
        partial = self.missing.any(axis=2)
        missing = self.missing[partial]
        order, each = np.argsort(missing, axis=1, kind="stable"), np.arange(len(missing))[:, None]
        for name, array in self._arrays.items():
            part = array[partial]
            if name == "weights":
                # A missing component is struck from the covariance, which is their inverse.
                struck = missing[:, None] | missing[:, :, None]
                part = np.linalg.inv(np.where(struck, np.eye(part.shape[1]), np.linalg.inv(part)))
            part = part[each, order]
            if name in _NOISE:
                part = np.take_along_axis(part, order[:, None], axis=2)
            self._arrays[name] = array.copy()
            self._arrays[name][partial] = part

    def of_trial(self, trial: int) -> dict[str, np.ndarray]:
        """By the keywords of `step`, with time as the first axis."""
        return {name: array[trial] for name, array in self._arrays.items()}

    def at(self, trial: int, t: int) -> dict[str, Any]:
        """The arguments of one `step`, as copies."""
        if not self.rows.is_block:
            items = self._arrays.items()
            return {k: a[trial, t].copy() if a.ndim > 2 else a[trial, t] for k, a in items}
        k = self.present[trial, t]
        return {
            name: (array[trial, t, :k, :k] if name in _NOISE else array[trial, t, :k]).copy()
            for name, array in self._arrays.items()
        }


@dataclass(frozen=True)
class Feed:
    """What one `feed` takes and gives."""

    rows: Rows
    measurements: Measurements
    wanted: Wanted
    out: Outputs

    @classmethod
    def of(cls, rows: Rows, wanted: Wanted, parameters: int) -> Self:
        return cls(rows, Measurements(rows), wanted, wanted.blank(rows, parameters))

    def take(self, estimator: Any, state: SimpleNamespace, trial: int, t: int) -> bool:
        """One step. False if it leaves a state that is not finite."""
        if self.measurements.present[trial, t]:
            estimator.step(state, **self.measurements.at(trial, t))
        else:
            estimator.skip(state)
        return settle(state)


class SteppedBackend(Backend):
    """Calls `estimator.start`, `.step` and `.skip`, and keeps the contract around them."""

    def __init__(
        self, estimator: Any, shape: Shape, count: int, constraints: Constraints | None = None
    ) -> None:
        super().__init__(shape, shape.n, count)
        self.estimator = estimator
        first = {key: np.array(value) for key, value in estimator.start(shape.n).items()}
        if "theta" not in first or first["theta"].shape != (shape.n,):
            raise InputError(f"{estimator.name}.start(n) must return a 'theta' of shape (n,).")
        first.update({key: first[key].astype(shape.dtype) for key in {"theta", "P"} & first.keys()})
        self.first = new_state(first)
        self.states = [new_state(first) for _ in range(count)]
        forgets = estimator.settings.get("lam", 1.0) < 1
        self.has_p = np.shape(first.get("P", 0)) == (shape.n, shape.n)
        self.watches = Watches(first["P"], count) if forgets and self.has_p else None
        self.constraints = constraints
        if constraints and not self.has_p:
            raise InputError(
                f"{estimator.name or type(estimator).__name__} cannot take estimator.bounds or "
                "estimator.constraints: its state has no matrix P. Use rls or kalman."
            )

    def copy(self) -> Self:
        twin = super().copy()
        twin.states = [copy_of(state) for state in self.states]
        twin.watches = self.watches and self.watches.copy()
        return twin

    def feed(self, rows: Rows, wanted: Wanted) -> Outputs:
        refuse_infinity(rows)
        if not self._reads_rows(wanted):
            return self._feed(rows, wanted)
        first = self.theta()
        out = self._feed(rows, replace(wanted, every=1, stderr=True))
        if self.constraints:
            before = np.concatenate([first[:, None], out.theta], axis=1)[:, :-1, None]
            errors = rows.y - (rows.x * before).sum(axis=3)
            np.copyto(out.innovation, errors, where=~np.isnan(out.innovation))
        kept = wanted.kept(rows.steps) - 1
        thinned = Outputs(*(array.take(kept, 1) if array.shape[1] else array for array in out))
        stderr = thinned.stderr if wanted.stderr else thinned.stderr[:, :0]
        return thinned._replace(innovation=out.innovation, stderr=stderr)

    def _reads_rows(self, wanted: Wanted) -> bool:
        """Must `_read_rows` see each row's θ and P?"""
        return bool(self.constraints or wanted.reading)

    def _read_rows(self, trial: int, feed: Feed, rows: slice, P: np.ndarray) -> None:
        """Replace what the plugin gave in these rows by what is reported."""
        out, own = feed.out, (trial, rows)
        estimates = self._estimates(out.theta[own], P, out.stderr[own].copy())
        out.theta[own] = estimates.theta
        feed.wanted.read(estimates, out.stderr[own], out.readings[own])
        if (has_failed := np.isnan(estimates.theta[:, 0])).any():
            self.mark_diverged(trial, rows.start + int(has_failed.argmax()))

    def _estimates(self, theta: np.ndarray, P: Any, stderr: np.ndarray | None) -> Estimates:
        if not self.has_p:
            return Estimates(theta, lambda: stderr)
        if self.constraints is None:
            return Estimates(theta, lambda: stderr, lambda: Spread.of_dense(P))
        spread = Spread.of_dense(P)
        theta, sides = self.constraints.project(theta, spread)
        return Estimates(
            theta, lambda: stderr, lambda: spread, constraints=self.constraints, sides=sides
        )

    def _feed(self, rows: Rows, wanted: Wanted) -> Outputs:
        feed = Feed.of(rows, wanted, self.parameters)
        with np.errstate(all="ignore"):
            for trial in np.flatnonzero(self.running).tolist():
                self._feed_trial(trial, feed)
            feed.out.innovation[feed.measurements.missing] *= np.nan
        self.steps += rows.steps
        return feed.out

    def fast_update(self, like: Rows) -> FastUpdate | None:
        is_plain = not (like.is_block or like.offers or self.shape.is_complex or self.constraints)
        return self._plain_update if is_plain else None

    def _plain_update(self, x: Any, y: Any, *offered: Any) -> float | None:
        is_row = type(x) is np.ndarray and x.dtype == float and x.shape == (self.parameters,)
        if not (is_row and isinstance(y, float)) or any(item is not None for item in offered):
            return None
        if self.watches and (self.steps + 1) % self.watches.interval == 0:
            return None
        state, x, y = copy_of(self.states[0]), x.copy(), np.float64(y)
        with np.errstate(all="ignore"), suppress(ArithmeticError, np.linalg.LinAlgError):
            innovation = (y - x[None].dot(state.theta)).item()
            if cmath.isfinite(innovation + x.dot(x)):
                self.estimator.step(state, x=x, y=y)
                if settle(state):
                    self.states[0], self.steps = state, self.steps + 1
                    return innovation
        return None

    def _feed_trial(self, trial: int, feed: Feed) -> None:
        length, steps = max(1, _KEPT_P_VALUES // self.parameters**2), feed.rows.steps
        for start in range(0, steps, length):
            if self.running[trial]:
                self._step_through(trial, feed, start, min(start + length, steps))

    def _step_through(self, trial: int, feed: Feed, start: int, end: int) -> None:
        stack: list[np.ndarray] | None = [] if self._reads_rows(feed.wanted) else None
        self._take_steps(trial, feed, range(start, end), stack)
        if stack:
            self._read_rows(trial, feed, slice(start, start + len(stack)), np.array(stack))

    def _take_steps(self, trial: int, feed: Feed, rows: range, stack: list[Any] | None) -> None:
        """Any `stack` gets P after each step."""
        state, out, wanted, last = self.states[trial], feed.out, feed.wanted, feed.rows.steps - 1
        x, y = feed.rows.x[trial], feed.rows.y[trial]
        theta, innovation, trace_p = out.theta[trial], out.innovation[trial], out.trace_p[trial]
        for t in rows:
            innovation[t] = y[t] - x[t].dot(state.theta)
            try:
                healthy = feed.take(self.estimator, state, trial, t)
            except IntegerOverflow:
                step = self.steps + t + 1
                name = self.estimator.name or type(self.estimator).__name__
                raise DivergenceError(
                    f"An integer in the state of {name} overflowed at step {step:,}. Limit it, or "
                    "let start give it a float, such as 1.0 in place of 1.",
                    step,
                ) from None
            except (ArithmeticError, np.linalg.LinAlgError):
                healthy = False
            if not healthy:
                self.mark_diverged(trial, t)
                return
            if self.watches and (self.steps + t + 1) % self.watches.interval == 0:
                self._look(trial, state.P[None], range(t, t + 1))
            if stack is not None:
                stack.append(np.array(state.P) if self.has_p else None)
            row, place = divmod(t, wanted.every)
            if place < wanted.every - 1 and t < last:
                continue
            theta[row] = state.theta
            if hasattr(state, "P"):
                trace_p[row] = sum(np.asarray(state.P).diagonal().tolist()).real
            if wanted.extras:
                gain = getattr(state, "gain", None)
                out.gain_norm[trial, row] = np.nan if gain is None else np.linalg.norm(gain)
                out.signal[trial, row] = getattr(state, "signal", np.nan)
            if wanted.stderr:
                out.stderr[trial, row] = getattr(state, "stderr", np.nan)

    def _look(self, trial: int, stack: np.ndarray, rows: range) -> None:
        """Show the watch P as it was after each of these rows."""
        if self.watches and (alarm := self.watches.look(trial, stack)):
            self.mark_lost(trial, rows[alarm[0]] + 1, alarm[1])

    def _stack(self, key: str) -> np.ndarray | None:
        known = [getattr(state, key) for state in self.states if hasattr(state, key)]
        return np.array(known) if len(known) == len(self.states) else None

    def theta(self) -> np.ndarray:
        return self.estimates().theta

    def estimates(self) -> Estimates:
        theta = np.array([state.theta for state in self.states])
        return self._estimates(
            theta, self._stack("P") if self.has_p else None, self._stack("stderr")
        )

    def covariance(self) -> np.ndarray | None:
        return self._stack("P")

    def gain(self) -> np.ndarray | None:
        return self._stack("gain")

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
        self.states = [new_state({key: a.astype(promoted[key]) for key, a in arrays.items()})]
