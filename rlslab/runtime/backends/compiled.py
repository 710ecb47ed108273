"""A backend on a compiled recursion."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from rlslab.inputs.rows import Rows, Shape
from rlslab.kernels import driver
from rlslab.kernels.arguments import Arguments, Inputs, Memory, Outputs
from rlslab.kernels.blocks import work_layout
from rlslab.kernels.recursions import variants
from rlslab.kernels.state import Recursion, StateLayout
from rlslab.numerics.constraints import Constraints
from rlslab.numerics.spread import Spread, SumOfSquares
from rlslab.runtime.backends.base import Backend, FastUpdate, Wanted
from rlslab.runtime.backends.fast_update import FastUpdater
from rlslab.runtime.backends.time_slices import Pace, TimeSlice, time_slices
from rlslab.runtime.clock import LONGEST_GAP, Clock
from rlslab.runtime.estimates import Estimates

SNAPSHOT_VALUES = 1 << 20
_UNTIMED = np.empty((0, 0, 0))


@dataclass(frozen=True)
class States:
    """A stack of states, read by field name."""

    layout: StateLayout
    flat: np.ndarray
    steps: np.ndarray | int
    absolute: bool
    """Every measurement came with its noise covariance, so σ² is not to be estimated."""

    def __getitem__(self, key: str) -> np.ndarray:
        return self.layout.read(self.flat, key)

    @property
    def free_theta(self) -> np.ndarray:
        """The recursion's own estimate, before any constraints."""
        return self["free" if "free" in self.layout.fields else "theta"]

    @property
    def prior_weight(self) -> np.ndarray:
        """What forgetting has left of the prior."""
        if "prior_weight" in self.layout.fields:
            return self["prior_weight"].real
        return self["lam"].real ** self.steps


@dataclass(frozen=True)
class KernelSpec:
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
    read_drift: Callable[[States], np.ndarray] | None = None
    read_spread: Callable[[States], Spread] | None = None
    """By default P itself gives the errors' correlations."""
    read_sum_of_squares: Callable[[States], SumOfSquares] | None = None
    longest_gap: float = LONGEST_GAP
    has_p_in_history: bool = False
    """Reading P then takes the whole state, and not only its head."""
    """In half-lives: how far P can grow in one step without being lost to rounding."""
    clock: Clock | None = None
    constraints: Constraints | None = None

    def starting(self, **values: Any) -> Self:
        return replace(self, start={**self.start, **values})

    def timed(self, clock: Clock | None) -> Self:
        """With forgetting and drift by this clock, if there is one."""
        if clock is None:
            return self
        clock = replace(clock, longest_gap=self.longest_gap)
        spec = replace(self, recursion=variants.timed(self.recursion), clock=clock)
        return spec.starting(prior_weight=1.0, lam=0.5 if clock.half_life else clock.lam)

    def constrained(self, constraints: Constraints | None) -> Self:
        if constraints is None:
            return self
        theta = self.start["theta"]
        forms = self.recursion.layout(len(theta), **self.sizes).fields.keys() & {"U", "P", "factor"}
        return replace(
            self,
            recursion=variants.constrained(self.recursion, frozenset(forms)),
            sizes={**self.sizes, "conditions": constraints.size},
            constraints=constraints,
        ).starting(free=theta, **constraints.fields)

    def spread(self, states: States) -> Spread:
        if self.read_spread:
            return self.read_spread(states)
        assert self.read_p
        return Spread.of_dense(self.read_p(states))


class CompiledBackend(Backend):
    runs_in_threads = True

    def __init__(self, spec: KernelSpec, shape: Shape, count: int) -> None:
        super().__init__(shape, len(spec.start["theta"]), count)
        self.spec, self.is_least_squares = spec, spec.read_sum_of_squares is not None
        self.layout = spec.recursion.layout(self.parameters, **spec.sizes)
        self.states = self.layout.allocate(count, shape.dtype)
        for key, value in {"lam": 1.0, **spec.start}.items():
            self.layout.write(self.states[:1], key, value)
        self.absolute, self.clock, self.constraints = True, spec.clock, spec.constraints
        if self.constraints:
            self._project_start(self.constraints)
        self.states[1:] = self.states[:1]
        self.fixed_block = spec.sizes.get("block")
        self._work = self._new_work()

    def _project_start(self, constraints: Constraints) -> None:
        first = replace(self._current(), flat=self.states[:1])
        (theta,), (sides,) = constraints.project(first["theta"], self.spec.spread(first))
        sides = np.append(sides, np.zeros(constraints.size - len(sides)))
        active = {"order": np.argsort(sides == 0, kind="stable"), "actives": np.sum(sides != 0)}
        for key, value in {"theta": theta, "sides": sides, **active}.items():
            self.layout.write(first.flat, key, value)

    def copy(self) -> Self:
        twin = super().copy()
        twin.states = self.layout.allocate(len(self.states), self.shape.dtype)
        twin.states[:] = self.states
        twin._work = self._work.copy()
        return twin

    @property
    def state_size(self) -> int:
        return self.layout.size

    def warm_up(self) -> None:
        self._kernel()

    def _kernel(self) -> Callable[..., bool]:
        is_block = self.shape.block is not None
        return driver.kernel(self.spec.recursion, self.layout, self.shape.dtype, is_block)

    def feed(self, rows: Rows, wanted: Wanted) -> Outputs:
        self._fit_block(rows)
        rows = rows.dated_only()
        timing = self._timing(rows)
        if self.absolute and rows.noise_cov is None and self.spec.noise_cov is None:
            self.absolute = bool(np.isnan(rows.y[:, :1]).all() and np.isnan(rows.y).all())
        out = wanted.allocate(rows, self.parameters)
        kernel, whole = self._kernel(), self._arguments(rows, wanted.every, out, timing)
        most_kept, size = None, self._spread_size if wanted.reading else self.layout.head
        if wanted.reading or (wanted.stderr and self.spec.read_variances):
            # Standard errors are read from snapshots of the state, of which few exist at a time.
            most_kept = max(1, SNAPSHOT_VALUES // size)
        else:
            out.stderr.fill(np.nan)
        trials, steps, m = rows.y.shape
        pace = Pace(self.layout.size * self.parameters * m + m**3, self.between_slices)
        for time_slice in time_slices(trials, steps, wanted.every, pace, most_kept):
            if not self.running[time_slice.trials].any():
                continue
            part = _cut(whole, time_slice, size if most_kept else 0)
            trial, start = time_slice.trials.start, time_slice.rows.start
            had_wound_up = self.windup_row[trial]
            kernel(*part.for_driver())
            if most_kept:
                self._read_snapshots(part, time_slice, wanted)
            if not had_wound_up and self.windup_row[trial]:
                self.windup_row[trial] += start
            if not self.running[trial]:
                self.stop_row[trial] += start
        self.steps += steps
        return out

    def feed_copies(
        self, rows: Rows, bounds: np.ndarray, wanted: Wanted, out: Outputs
    ) -> np.ndarray:
        if wanted.stderr or wanted.reading or self.clock or len(bounds) == 2:
            # A series that fills a call may be long, and `feed` can be interrupted.
            return super().feed_copies(rows, bounds, wanted, out)
        copies = self.copy()
        copies._fit_block(rows)
        copies.states = self.layout.allocate(len(bounds) - 1, self.shape.dtype)
        copies.states[:] = self.states
        copies.events = self.events.repeat(len(bounds) - 1, axis=0)
        arguments = copies._arguments(rows, 1, out)
        arguments = arguments._replace(inputs=arguments.inputs._replace(bounds=bounds))
        copies._kernel()(*arguments.for_driver())
        return copies.events

    def _timing(self, rows: Rows) -> np.ndarray:
        """Advance the clock over these rows."""
        if self.clock is None:
            return _UNTIMED
        self.clock, timing = self.clock.advanced(rows, self.steps)
        return timing

    def _fit_block(self, rows: Rows) -> None:
        if rows.shape.block != self.shape.block:
            self.shape = replace(self.shape, block=rows.shape.block)
            self._work = self._new_work()

    def _noise_cov(self, rows: Rows) -> np.ndarray:
        """The covariance that the kernel is to use for these rows."""
        cov, m = rows.covariance(), rows.y.shape[2]
        if self.spec.noise_cov:
            return self.spec.noise_cov(cov, m)
        return np.eye(m)[None, None] if cov is None else cov

    def fast_update(self, like: Rows) -> FastUpdate | None:
        if self.shape.is_complex or self.clock:
            return None
        rows = copy.deepcopy(like)
        out = Wanted().allocate(rows, self.parameters)
        # With no room for θ, the kernel also spares itself tr(P).
        arguments = self._arguments(rows, 1, out._replace(theta=out.theta[:, :0]))
        return FastUpdater(self, rows, self._kernel(), arguments, self._noise_cov).update

    def _arguments(
        self, rows: Rows, every: int, out: Outputs, timing: np.ndarray = _UNTIMED
    ) -> Arguments:
        """The caller has checked that the rows fit."""
        dtype, cov = self.shape.dtype, self._noise_cov(rows)
        z = np.empty((0, 0, 0, 0), dtype) if rows.instruments is None else rows.instruments
        x, y, z, cov = (np.ascontiguousarray(array, dtype) for array in (rows.x, rows.y, z, cov))
        inputs = Inputs(x, y, z, cov, timing, bounds=np.empty(0, np.int64))
        memory = Memory(
            states=self.states,
            plan=self.layout.plan,
            work=self._work,
            work_plan=self._work_layout().plan,
            events=self.events,
            snapshots=np.empty((0, 0, 0), dtype),
        )
        return Arguments(memory, inputs, out, every)

    def _read_snapshots(self, part: Arguments, time_slice: TimeSlice, wanted: Wanted) -> None:
        trial, steps = (
            time_slice.trials.start,
            wanted.kept(time_slice.rows.stop - time_slice.rows.start),
        )
        steps = steps if self.running[trial] else steps[steps <= self.stop_row[trial]]
        if len(steps):
            taken = part.memory.snapshots[0, : len(steps)]
            steps += self.steps + time_slice.rows.start
            states = States(self.layout, taken, steps, self.absolute)
            out, kept = part.outputs, (0, slice(len(steps)))
            wanted.read(self._estimates(states), out.stderr[kept], out.readings[kept])

    def _work_layout(self) -> StateLayout:
        return work_layout(self.shape.block or 1, self.parameters, self.layout.sizes["k"])

    def _new_work(self) -> np.ndarray:
        return self._work_layout().allocate(1, self.shape.dtype)

    def _current(self) -> States:
        return States(self.layout, self.states, self.steps, self.absolute)

    def _estimates(self, states: States) -> Estimates:
        spec, constraints = self.spec, self.constraints
        return Estimates(
            states["theta"],
            partial(self._stderr, states),
            partial(spec.spread, states) if spec.read_p else None,
            spec.read_sum_of_squares and partial(spec.read_sum_of_squares, states),
            self.absolute and bool(spec.noise_cov or spec.read_sum_of_squares),
            constraints,
            states["sides"][:, : len(constraints.A)] if constraints else None,
        )

    def _stderr(self, states: States) -> np.ndarray | None:
        if not self.spec.read_variances:
            return None
        with np.errstate(all="ignore"):
            variances = self.spec.read_variances(states)
            # 0·∞ and 0/0 arise where the data do not yet tell σ² or a variance.
            untold = np.where(self.spec.known, 0.0, np.inf)
            return np.sqrt(np.where(variances >= 0, variances, untold))

    def theta(self) -> np.ndarray:
        return self._current()["theta"]

    def covariance(self) -> np.ndarray | None:
        with np.errstate(all="ignore"):
            return self.spec.read_p(self._current()) if self.spec.read_p else None

    def estimates(self) -> Estimates:
        # They are read when they are needed, by which time the state may have moved on.
        head = self.states[:, : self._spread_size].copy()
        return self._estimates(replace(self._current(), flat=head))

    @property
    def _spread_size(self) -> int:
        """How much of a state it takes to read the covariance."""
        return self.layout.size if self.spec.has_p_in_history else self.layout.head

    def drift(self) -> np.ndarray | None:
        return self.spec.read_drift(self._current()) if self.spec.read_drift else None

    def gain(self) -> np.ndarray:
        if self.shape.block is None:
            return self._current()["gain"]
        return self._work_layout().read(self._work, "gains").swapaxes(1, 2)

    def is_wound_up(self, trial: int) -> bool:
        return bool(self._current()["alarmed"][trial].real > 0)

    def export(self) -> dict[str, np.ndarray]:
        kept = (key for key, spec in self.layout.fields.items() if spec.size and not spec.scratch)
        return {
            **{key: self.layout.read(self.states[:1], key)[0] for key in kept},
            **(self.clock.export() if self.clock else {}),
            "absolute": np.array(self.absolute),
            "block_gain": self._work_layout().read(self._work, "gains")[0],
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        counters = {"watched": self.parameters, **self.spec.counters}
        fresh = {key: a for key, a in self.export().items() if key in self.layout.fields}
        fields, is_first_version = self.layout.fields, "watched" not in arrays
        lacking = (k for k in fresh if fields[k].optional or (fields[k].added and is_first_version))
        arrays = {**{key: fresh[key] for key in lacking}, **arrays}
        for key, expected in fresh.items():
            if arrays[key].shape != expected.shape:
                raise ValueError(f"{key} has the wrong shape")
            if key in counters and not 0 <= arrays[key].real <= counters[key]:
                raise ValueError(f"{key} is out of range")
            self.layout.write(self.states, key, arrays[key])
        if self.constraints:
            active = arrays["order"][: int(arrays["actives"])]
            is_whole = 0 <= arrays["actives"] == len(active)
            if not is_whole or not np.array_equal(np.sort(active), np.flatnonzero(arrays["sides"])):
                raise ValueError("the active constraints do not fit")
        self.absolute = bool(arrays["absolute"])
        self.clock = self.clock and self.clock.restored(arrays)
        self._work_layout().write(self._work, "gains", arrays["block_gain"])


def _cut(whole: Arguments, time_slice: TimeSlice, snapshot_size: int) -> Arguments:
    """The kernel's arguments for a slice of the work."""
    memory, trials = whole.memory, time_slice.trials
    # An axis of length 1 stands for all trials, or for all rows.
    of_trials = (array[trials] if len(array) > 1 else array for array in whole.inputs[:-1])
    x, y, z, cov, timing = (
        array[:, time_slice.rows] if array.shape[1] > 1 else array for array in of_trials
    )
    inputs = Inputs(x, y, z, cov, timing, whole.inputs.bounds)
    outputs = Outputs(*(array[trials, time_slice.kept] for array in whole.outputs))
    outputs = outputs._replace(innovation=whole.outputs.innovation[trials, time_slice.rows])
    snapshots = np.empty((*outputs.trace_p.shape, snapshot_size), memory.states.dtype)
    memory = memory._replace(
        states=memory.states[trials], events=memory.events[trials], snapshots=snapshots
    )
    return Arguments(memory, inputs, outputs, whole.every)
