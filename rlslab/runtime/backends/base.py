"""What stands behind an estimator: the states of one or many trials, advanced together."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rlslab.errors import InputError
from rlslab.inputs.delay_line import DelayLine
from rlslab.inputs.rows import Rows, Shape
from rlslab.kernels.arguments import (
    DIVERGED,
    INFINITE,
    LOST,
    STOP_CODE,
    STOP_ROW,
    USABLE,
    WINDUP_ROW,
    Outputs,
)
from rlslab.numerics.constraints import Constraints
from rlslab.runtime.backends.time_slices import Pace, time_slices
from rlslab.runtime.clock import Clock
from rlslab.runtime.estimates import Estimates, Reading

# So many regressor values of a delay line are laid out at a time.
_LINE_VALUES = 1 << 18


@dataclass(frozen=True)
class Wanted:
    """What to record besides θ, the innovation and tr(P)."""

    every: int = 1
    variance: bool = False
    extras: bool = False
    """The gain's norm and the estimator's own signal."""
    stderr: bool = False
    reading: Reading | None = None
    """Such as derived quantities with their standard errors."""

    def kept(self, steps: int) -> np.ndarray:
        """The rows that are kept, counted from 1."""
        kept = np.arange(self.every, steps + self.every, self.every)
        kept[-1:] = steps
        return kept

    def allocate(self, rows: Rows, parameters: int) -> Outputs:
        """Room for what these rows will give."""
        trials, steps, m = rows.y.shape
        kept, width = -(-steps // self.every), self.reading.width if self.reading else 0
        return Outputs(
            theta=np.empty((trials, kept, parameters), rows.y.dtype),
            innovation=np.empty((trials, steps, m), rows.y.dtype),
            trace_p=np.empty((trials, kept)),
            variance=np.empty((trials, kept * self.variance, m)),
            gain_norm=np.empty((trials, kept * self.extras)),
            signal=np.empty((trials, kept * self.extras)),
            stderr=np.empty((trials, kept * self.stderr, parameters)),
            readings=np.empty((trials, kept if width else 0, width)),
        )

    def read(self, estimates: Estimates, stderr: np.ndarray, readings: np.ndarray) -> None:
        """Fill those two outputs in the rows of these `estimates`, as far as they are wanted."""
        with np.errstate(all="ignore"):
            if self.stderr:
                found = estimates.stderr
                stderr[...] = np.nan if found is None else found
            if self.reading:
                readings[...] = self.reading(estimates)

    def blank(self, rows: Rows, parameters: int) -> Outputs:
        """The same filled with NaN, for a backend that does not have every kind of value."""
        outputs = self.allocate(rows, parameters)
        for array in outputs:
            array.fill(np.nan)
        return outputs


FastUpdate = Callable[[Any, Any, Any, Any, Any], Any]
"""From x, y, weights, noise_cov and instruments to the innovation.

For anything unusual it returns None, and leaves the state as it was.
"""


class Backend(ABC):
    """Independent copies of one estimator. Whatever it returns has the trial as first axis.

    Callers never ask which kind of backend they have, but what it can do: `runs_in_threads`,
    `state_size` and `fast_update`.
    """

    runs_in_threads = False
    """`feed` releases the interpreter lock, so groups of trials gain from threads."""
    obstacle: str | None = None
    """After `expect`: what keeps it from compiling work that would repay that."""
    is_least_squares = False
    """Its `estimates` have `sigma` and `r_squared`."""
    clock: Clock | None = None
    """For an estimator that measures in time."""
    constraints: Constraints | None = None
    """θ, innovations and standard errors heed them. P and the gain are the free recursion's."""

    def __init__(self, shape: Shape, parameters: int, count: int) -> None:
        self.shape = shape
        self.parameters = parameters
        self.steps = 0
        self.fixed_block: int | None = None
        """The size of every block, for an estimator that cannot let it vary."""
        self.events = np.zeros((count, LOST + parameters), np.int64)
        """See `kernels.arguments`; the rows count from the start of the `feed` that set them."""
        self.between_slices: Callable[[], None] = lambda: None
        """Called several times a second during a long `feed`, which it may end by raising."""

    @property
    def running(self) -> np.ndarray:
        return self.events[:, STOP_CODE] == USABLE

    @property
    def stop_row(self) -> np.ndarray:
        """For each trial that has stopped, the row of that `feed`, from 0."""
        return self.events[:, STOP_ROW]

    @property
    def windup_row(self) -> np.ndarray:
        """For each trial, the row in which it first lost a parameter, from 1; or 0."""
        return self.events[:, WINDUP_ROW]

    @property
    def met_infinity(self) -> bool:
        """Did an infinite input stop a trial?"""
        return bool((self.events[:, STOP_CODE] == INFINITE).any())

    @property
    def state_size(self) -> int:
        """About how many numbers one trial's state takes."""
        return self.shape.n**2

    def fast_update(self, like: Rows) -> FastUpdate | None:
        """A quicker way than `feed` to take single steps like this one, if there is one."""
        return None

    def clear_events(self) -> None:
        self.events.fill(0)

    def mark_diverged(self, trial: int, row: int) -> None:
        self.events[trial, [STOP_CODE, STOP_ROW]] = DIVERGED, row

    def mark_lost(self, trial: int, row: int, lost: np.ndarray) -> None:
        """Record the first loss of parameters, by their indices. `row` counts from 1."""
        if not self.windup_row[trial]:
            self.windup_row[trial], self.events[trial, LOST + lost] = row, 1

    def lost(self, trial: int) -> np.ndarray:
        """The indices of the parameters that were lost in `windup_row`."""
        return np.flatnonzero(self.events[trial, LOST:])

    def copy(self) -> Self:
        """A backend that can be fed without changing this one."""
        twin = copy.copy(self)
        twin.events = self.events.copy()
        return twin

    def refuse_change(self, shape: Shape) -> None:
        """Raise unless rows of this shape can follow those taken so far."""
        for what, now, before in (
            ("regressors", shape.n, self.shape.n),
            ("instruments", shape.instruments, self.shape.instruments),
            ("components", shape.block or 1, self.fixed_block or shape.block or 1),
        ):
            if now != before:
                raise InputError(
                    f"Row 0 has {now} {what}, but the estimator's earlier rows had {before}. "
                    "Give the same number, or make a new estimator."
                )

    def expect(self, steps: int, shape: Shape, offers: frozenset[str]) -> None:  # noqa: B027
        """Get ready for so many steps over all trials of a run, on rows with these `offers`."""

    def warm_up(self) -> None:  # noqa: B027
        """Do now what would otherwise delay the first `feed`."""

    @abstractmethod
    def feed(self, rows: Rows, wanted: Wanted) -> Outputs:
        """Advance every running trial. One that fails stops, as `events` then says."""

    def take(self, rows: Rows, wanted: Wanted) -> Outputs:
        """`feed` or `feed_line`, whichever suits these rows."""
        if isinstance(rows, DelayLine):
            return self.feed_line(rows, wanted)
        return self.feed(rows, wanted)

    def feed_line(self, line: DelayLine, wanted: Wanted) -> Outputs:
        """`feed` for one trial on a delay line, of whose rows only a few exist at a time."""
        out = wanted.allocate(line, self.parameters)
        pace = Pace(1, self.between_slices, _LINE_VALUES // line.shape.n)
        for _, rows, kept in time_slices(1, line.steps, wanted.every, pace):
            had_wound_up = self.windup_row[0]
            part = self.feed(line.during(rows).laid_out(), wanted)
            for name, whole, own in zip(Outputs._fields, out, part, strict=True):
                whole[:, rows if name == "innovation" else kept] = own
            if not had_wound_up and self.windup_row[0]:
                self.windup_row[0] += rows.start
            if not self.running[0]:
                self.stop_row[0] += rows.start
                break
        return out

    def feed_copies(
        self, rows: Rows, bounds: np.ndarray, wanted: Wanted, out: Outputs
    ) -> np.ndarray:
        """Advance a copy of this one trial over the rows between each two `bounds`.

        It fills every row of `out`, and returns the `events` of the copies.
        """
        events = np.zeros((len(bounds) - 1, self.events.shape[1]), np.int64)
        for i, part in enumerate(map(slice, bounds[:-1], bounds[1:])):
            twin = self.copy()
            for whole, own in zip(out, twin.feed(rows.during(part), wanted), strict=True):
                whole[:, part] = own
            events[i] = twin.events[0]
        return events

    @abstractmethod
    def theta(self) -> np.ndarray: ...

    def predicting_theta(self) -> np.ndarray:
        """The θ from which the next innovation will be measured."""
        return self.theta()

    @abstractmethod
    def covariance(self) -> np.ndarray | None:
        """P."""

    @abstractmethod
    def gain(self) -> np.ndarray | None:
        """The last step's K, as (trials, n) or (trials, n, m)."""

    @abstractmethod
    def estimates(self) -> Estimates:
        """θ with its covariance and its active constraints."""

    def stderr(self) -> np.ndarray | None:
        with np.errstate(all="ignore"):
            return self.estimates().stderr

    def last_row(self) -> np.ndarray | None:
        """The first trial's last x, if the next row must continue it as a delay line."""
        return None

    def drift(self) -> np.ndarray | None:
        """The standard deviation of each parameter's steps, for an estimator that learns it."""
        return None

    def is_wound_up(self, trial: int) -> bool:
        return False

    @abstractmethod
    def export(self) -> dict[str, np.ndarray]:
        """All that the first trial needs to go on, by name."""

    @abstractmethod
    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Undo `export` on a fresh backend of one trial. KeyError or ValueError if it cannot."""
