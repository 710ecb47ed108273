"""A backend on a plugin's NumPy `step`, run in Python."""

import cmath
import copy
import functools
import operator
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from rlslab.errors import DivergenceError, InputError
from rlslab.inputs.rows import Rows, Shape, refuse_infinity
from rlslab.kernels.arguments import Outputs
from rlslab.runtime.backends.base import Backend, FastUpdate, Wanted
from rlslab.runtime.backends.windup import Watches

_NOISE = ("weights", "noise_cov")
_WATCH = "watch/state"
_NUMBERS = (int, float, complex, np.number)
_GROWING = (np.add, np.subtract, np.multiply, np.power, np.square, np.left_shift)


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

    def __init__(self, estimator: Any, shape: Shape, count: int) -> None:
        super().__init__(shape, shape.n, count)
        self.estimator = estimator
        first = {key: np.array(value) for key, value in estimator.start(shape.n).items()}
        if "theta" not in first or first["theta"].shape != (shape.n,):
            raise InputError(f"{estimator.name}.start(n) must return a 'theta' of shape (n,).")
        first.update({key: first[key].astype(shape.dtype) for key in {"theta", "P"} & first.keys()})
        self.first = _namespace(first)
        self.states = [_namespace(first) for _ in range(count)]
        forgets = estimator.settings.get("lam", 1.0) < 1
        has_p = np.shape(first.get("P", 0)) == (shape.n, shape.n)
        self.watches = Watches(first["P"], count) if forgets and has_p else None

    def copy(self) -> Self:
        twin = super().copy()
        twin.states = [copy_of(state) for state in self.states]
        twin.watches = self.watches and self.watches.copy()
        return twin

    def feed(self, rows: Rows, wanted: Wanted) -> Outputs:
        refuse_infinity(rows)
        feed = Feed.of(rows, wanted, self.parameters)
        with np.errstate(all="ignore"):
            for trial in np.flatnonzero(self.running).tolist():
                self._feed_trial(trial, feed)
            feed.out.innovation[feed.measurements.missing] *= np.nan
        self.steps += rows.steps
        return feed.out

    def fast_update(self, like: Rows) -> FastUpdate | None:
        is_plain = not (like.is_block or like.offers or self.shape.is_complex)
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
        self._step_through(trial, feed, 0, feed.rows.steps)

    def _step_through(self, trial: int, feed: Feed, start: int, end: int) -> None:
        state, out, wanted, last = self.states[trial], feed.out, feed.wanted, feed.rows.steps - 1
        x, y = feed.rows.x[trial], feed.rows.y[trial]
        theta, innovation, trace_p = out.theta[trial], out.innovation[trial], out.trace_p[trial]
        for t in range(start, end):
            innovation[t] = y[t] - x[t].dot(state.theta)
            try:
                healthy = feed.take(self.estimator, state, trial, t)
            except _IntegerOverflow:
                step, name = (
                    self.steps + t + 1,
                    self.estimator.name or type(self.estimator).__name__,
                )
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
    return SimpleNamespace(
        **{k: _guarded(a.copy() if a.ndim else a[()]) for k, a in arrays.items()}
    )


def copy_of(state: SimpleNamespace) -> SimpleNamespace:
    """`copy.deepcopy`, with a short cut for numbers."""
    memo: dict[int, Any] = {}
    values = vars(state).items()
    return SimpleNamespace(
        **{k: v if isinstance(v, _NUMBERS) else copy.deepcopy(v, memo) for k, v in values}
    )


def settle(state: SimpleNamespace) -> bool:
    """Give the fields the types that a compiled step would. True if all of them are finite."""
    fields = vars(state)
    for name, value in fields.items():
        if not (type(value) in (np.ndarray, np.float64) and value.dtype.kind == "f"):
            value = fields[name] = _guarded(value)
        # A finite sum of squares settles it, and is quicker to get than a look at each number.
        rough = np.vdot(value, value) if type(value) is np.ndarray else value
        is_settled = isinstance(rough, _NUMBERS) and cmath.isfinite(rough)
        if not is_settled and not np.isfinite(value).all():
            return False
    return True


# NumPy's integers wrap around in silence, so a state holds signed ones in the types below.


class _IntegerOverflow(OverflowError):
    pass


class _Guard:
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        inputs, rough = tuple(map(_bare, inputs)), None
        if method == "__call__" and ufunc in _GROWING and all(map(_is_whole, inputs)):
            rough = ufunc(1.0 * inputs[0], *inputs[1:])
        if "out" in options:
            options["out"] = tuple(map(_bare, options["out"]))
        result = getattr(ufunc, method)(*inputs, **options)
        if (
            rough is not None
            and "where" not in options
            and (abs(rough - result) > abs(rough) / 2).any()
        ):
            raise _IntegerOverflow
        return _guarded(result)


class _Integers(_Guard, np.ndarray):
    def __getitem__(self, index: Any) -> Any:
        return _guarded(self.view(np.ndarray)[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, _guarded(value))


@functools.cache
def _integer_type(dtype: np.dtype) -> type:
    """Its arithmetic gives an integer of Python's where NumPy's would overflow."""

    def exact(function: Any, a: Any, b: Any) -> Any:
        result = function(_bare(a), _bare(b))
        whole = function(int(a), int(b)) if isinstance(result, np.signedinteger) and b else None
        if whole is not None and whole != result:
            return whole
        return _guarded(result)

    methods: dict[str, Any] = {"__array_ufunc__": _Guard.__array_ufunc__}
    for name in ("add", "sub", "mul", "pow", "lshift", "floordiv", "mod"):
        function = getattr(operator, name)
        methods[f"__{name}__"] = lambda a, b, function=function: exact(function, a, b)
        methods[f"__r{name}__"] = lambda b, a, function=function: exact(function, a, b)
    return type(f"np.{dtype.name}", (dtype.type,), methods)


def _is_whole(value: Any) -> bool:
    return isinstance(value, int | np.generic | np.ndarray) and np.result_type(value).kind in "bi"


def _bare(value: Any) -> Any:
    if isinstance(value, np.signedinteger):
        return value.dtype.type(value)
    return value.view(np.ndarray) if isinstance(value, _Integers) else value


def _guarded(value: Any) -> Any:
    if type(value) in (np.ndarray, _Integers):
        kind = _Integers if value.dtype.kind == "i" else np.ndarray
        return value if type(value) is kind else value.view(kind)
    if type(value) is int:
        if not -(2**63) <= value < 2**63:
            raise _IntegerOverflow
        value = np.int64(value)
    if isinstance(value, np.signedinteger):
        return _integer_type(value.dtype)(value)
    return np.float64(value) if type(value) is float else value
