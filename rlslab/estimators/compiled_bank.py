"""A bank on a compiled recursion."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from rlslab.estimators.bank import Bank, Output, Wanted
from rlslab.estimators.rows import Rows, Shape
from rlslab.kernels import driver
from rlslab.kernels.blocks import work_layout
from rlslab.kernels.state import Layout, Recursion

SNAPSHOT_VALUES = 1 << 20


@dataclass(frozen=True)
class States:
    """A stack of states, read by field name."""

    layout: Layout
    flat: np.ndarray
    steps: np.ndarray | int
    absolute: bool
    """Every measurement came with its noise covariance, so σ² is not to be estimated."""

    def __getitem__(self, key: str) -> np.ndarray:
        return self.layout.read(self.flat, key)


@dataclass(frozen=True)
class Engine:
    """How a built-in estimator runs: its recursion, its first state, and how to read a state."""

    recursion: Recursion
    start: Mapping[str, Any]
    read_p: Callable[[States], np.ndarray] | None = None
    read_variances: Callable[[States], np.ndarray] | None = None
    """The squares of the standard errors."""
    sizes: Mapping[str, int] = field(default_factory=dict)
    noise_cov: Callable[[np.ndarray | None, int], np.ndarray] | None = None
    """From the covariance that came with blocks of m, if any, to the one to use."""
    counters: Mapping[str, float] = field(default_factory=dict)
    """Fields that the kernel uses as indices, with the largest value that each may have."""
    known: np.ndarray | bool = False
    """The parameters whose prior variance is 0."""

    def starting(self, **values: Any) -> Self:
        return replace(self, start={**self.start, **values})


class CompiledBank(Bank):
    def __init__(self, engine: Engine, shape: Shape, count: int) -> None:
        super().__init__(shape, len(engine.start["theta"]), count)
        self.engine = engine
        self.layout = engine.recursion.layout(self.parameters, **engine.sizes)
        self.states = self.layout.allocate(count, shape.dtype)
        for key, value in {"lam": 1.0, **engine.start}.items():
            self.layout.write(self.states[:1], key, value)
        self.states[1:] = self.states[:1]
        self.fixed_block = engine.sizes.get("block")
        self.absolute = True
        self._work = self._new_work()

    def copy(self) -> Self:
        twin = super().copy()
        twin.states = self.layout.allocate(len(self.states), self.shape.dtype)
        twin.states[:] = self.states
        twin._work = self._work.copy()
        return twin

    def warm_up(self) -> None:
        self.kernel()

    def kernel(self) -> Callable[..., bool]:
        is_block = self.shape.block is not None
        return driver.kernel(self.engine.recursion, self.layout, self.shape.dtype, is_block)

    def feed(self, rows: Rows, wanted: Wanted) -> Output:
        if rows.shape.block != self.shape.block:
            self.shape = replace(self.shape, block=rows.shape.block)
            self._work = self._new_work()
        if self.absolute and rows.noise_cov is None and self.engine.noise_cov is None:
            self.absolute = bool(np.isnan(rows.y[:, :1]).all() and np.isnan(rows.y).all())
        out = Output.allocate(rows, self.parameters, wanted)
        if wanted.stderr and self.engine.read_variances:
            self._feed_with_stderr(rows, wanted, out)
        else:
            out.stderr.fill(np.nan)
            self.kernel()(*self.arguments(rows, wanted.every, out))
        self.steps += rows.steps
        return out

    def noise_cov(self, rows: Rows) -> np.ndarray:
        """The covariance that the kernel is to use for these rows."""
        cov, m = rows.covariance(), rows.y.shape[2]
        if self.engine.noise_cov:
            return self.engine.noise_cov(cov, m)
        return np.eye(m)[None, None] if cov is None else cov

    def arguments(
        self, rows: Rows, every: int, out: Output, snapshots: np.ndarray | None = None
    ) -> tuple[Any, ...]:
        """What `kernels.driver.drive` takes. The caller has checked that the rows fit."""
        dtype, cov = self.shape.dtype, self.noise_cov(rows)
        z = np.empty((0, 0, 0, 0), dtype) if rows.instruments is None else rows.instruments
        inputs = [np.ascontiguousarray(array, dtype) for array in (rows.x, rows.y, z, cov)]
        return (
            *(self.states, self.layout.plan, self._work, self._work_layout().plan, *inputs, every),
            *(out.theta, out.innovation, out.trace_p, out.variance, out.extras),
            np.empty((0, 0, 0), dtype) if snapshots is None else snapshots,
            self.events,
        )

    def _feed_with_stderr(self, rows: Rows, wanted: Wanted, out: Output) -> None:
        """One trial, in pieces, so that only a few snapshots of the state exist at a time."""
        per_piece = max(1, SNAPSHOT_VALUES // self.layout.head)
        for first in range(0, out.trace_p.shape[1], per_piece):
            start, kept = first * wanted.every, slice(first, first + per_piece)
            piece = rows.during(slice(start, start + per_piece * wanted.every))
            part = Output(*(array[:, kept] for array in vars(out).values()))
            snapshots = np.empty((*part.trace_p.shape, self.layout.head), self.shape.dtype)
            had_wound_up = self.events[0, driver.WINDUP_ROW]
            self.kernel()(*self.arguments(piece, wanted.every, part, snapshots))
            if not had_wound_up and self.events[0, driver.WINDUP_ROW]:
                self.events[0, driver.WINDUP_ROW] += start
            steps = wanted.kept(piece.steps)
            steps = steps if self.running[0] else steps[steps <= self.events[0, driver.STOP_ROW]]
            if len(steps):
                taken = snapshots[0, : len(steps)]
                states = States(self.layout, taken, self.steps + start + steps, self.absolute)
                part.stderr[0, : len(steps)] = self._stderr(states)
            if not self.running[0]:
                self.events[0, driver.STOP_ROW] += start
                return

    def _work_layout(self) -> Layout:
        return work_layout(self.shape.block or 1, self.parameters, self.layout.sizes["k"])

    def _new_work(self) -> np.ndarray:
        return self._work_layout().allocate(1, self.shape.dtype)

    def _current(self) -> States:
        return States(self.layout, self.states, self.steps, self.absolute)

    def _stderr(self, states: States) -> np.ndarray:
        assert self.engine.read_variances
        with np.errstate(all="ignore"):
            variances = self.engine.read_variances(states)
            # 0·∞ and 0/0 arise where the data do not yet tell σ² or a variance.
            untold = np.where(self.engine.known, 0.0, np.inf)
            return np.sqrt(np.where(variances >= 0, variances, untold))

    def theta(self) -> np.ndarray:
        return self._current()["theta"]

    def covariance(self) -> np.ndarray | None:
        with np.errstate(all="ignore"):
            return self.engine.read_p(self._current()) if self.engine.read_p else None

    def stderr(self) -> np.ndarray | None:
        return self._stderr(self._current()) if self.engine.read_variances else None

    def gain(self) -> np.ndarray:
        if self.shape.block is None:
            return self._current()["gain"]
        return self._work_layout().read(self._work, "gains").swapaxes(1, 2)

    def is_wound_up(self, trial: int) -> bool:
        return bool(self._current()["alarmed"][trial].real > 0)

    def export(self) -> dict[str, np.ndarray]:
        kept = (key for key, spec in self.layout.fields.items() if not spec.scratch)
        return {
            **{key: self.layout.read(self.states[:1], key)[0] for key in kept},
            "absolute": np.array(self.absolute),
            "block_gain": self._work_layout().read(self._work, "gains")[0],
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        counters = {"watched": self.parameters, **self.engine.counters}
        fresh = self.export()
        if "watched" not in arrays:
            added = (key for key, spec in self.layout.fields.items() if spec.added)
            arrays = {**{key: fresh[key] for key in added if key in fresh}, **arrays}
        for key, expected in fresh.items():
            if arrays[key].shape != expected.shape:
                raise ValueError(f"{key} has the wrong shape")
            if key in counters and not 0 <= arrays[key].real <= counters[key]:
                raise ValueError(f"{key} is out of range")
            if key in self.layout.fields:
                self.layout.write(self.states, key, arrays[key])
        self.absolute = bool(arrays["absolute"])
        self._work_layout().write(self._work, "gains", arrays["block_gain"])
