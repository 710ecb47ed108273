"""What stands behind an estimator: the states of one or many trials, advanced together."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.rows import Rows, Shape
from rlslab.kernels.driver import LOST, STOP_CODE, STOP_ROW, WINDUP_ROW
from rlslab.kernels.inputs import DIVERGED, USABLE


@dataclass(frozen=True)
class Wanted:
    """What to record besides θ, the innovation and tr(P)."""

    every: int = 1
    variance: bool = False
    extras: bool = False
    """The gain's norm and the estimator's own signal."""
    stderr: bool = False

    def kept(self, steps: int) -> np.ndarray:
        """The rows that are kept, counted from 1."""
        kept = np.arange(self.every, steps + self.every, self.every)
        kept[-1:] = steps
        return kept


@dataclass(frozen=True)
class Output:
    """Arrays with the axes (trial, kept row, …). What is not wanted has no rows.

    A trial's rows from the one in which it stopped hold no meaningful values.
    """

    theta: np.ndarray
    innovation: np.ndarray
    trace_p: np.ndarray
    variance: np.ndarray
    extras: np.ndarray
    stderr: np.ndarray

    @classmethod
    def allocate(cls, rows: Rows, parameters: int, wanted: Wanted) -> Self:
        trials, steps, m = rows.y.shape
        kept = -(-steps // wanted.every)
        return cls(
            np.empty((trials, kept, parameters), rows.y.dtype),
            np.empty((trials, kept, m), rows.y.dtype),
            np.empty((trials, kept)),
            np.empty((trials, kept * wanted.variance, m)),
            np.empty((trials, kept * wanted.extras, 2)),
            np.empty((trials, kept * wanted.stderr, parameters)),
        )

    def blank(self) -> Self:
        """Fill with NaN, for a bank that does not have every kind of value."""
        for array in vars(self).values():
            array.fill(np.nan)
        return self


class Bank(ABC):
    """Independent copies of one estimator. Whatever it returns has the trial as first axis."""

    def __init__(self, shape: Shape, parameters: int, count: int) -> None:
        self.shape = shape
        self.parameters = parameters
        self.steps = 0
        self.fixed_block: int | None = None
        """The size of every block, for an estimator that cannot let it vary."""
        self.events = np.zeros((count, LOST + parameters), np.int64)
        """See `kernels.driver`; the rows count from the start of the `feed` that set them."""

    @property
    def running(self) -> np.ndarray:
        return self.events[:, STOP_CODE] == USABLE

    def mark_diverged(self, trial: int, row: int) -> None:
        self.events[trial, [STOP_CODE, STOP_ROW]] = DIVERGED, row

    def mark_lost(self, trial: int, row: int, marks: np.ndarray) -> None:
        """Record the first loss of parameters. `row` counts from 1."""
        if not self.events[trial, WINDUP_ROW]:
            self.events[trial, WINDUP_ROW], self.events[trial, LOST:] = row, marks

    def lost(self, trial: int) -> np.ndarray:
        """The indices of the parameters that were lost in the row that `events` gives."""
        return np.flatnonzero(self.events[trial, LOST:])

    def copy(self) -> Self:
        """A bank that can be fed without changing this one."""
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

    def warm_up(self) -> None:  # noqa: B027
        """Do now what would otherwise delay the first `feed`."""

    @abstractmethod
    def feed(self, rows: Rows, wanted: Wanted) -> Output:
        """Advance every running trial. One that fails stops, as `events` then says."""

    @abstractmethod
    def theta(self) -> np.ndarray: ...

    @abstractmethod
    def covariance(self) -> np.ndarray | None:
        """P."""

    @abstractmethod
    def gain(self) -> np.ndarray | None:
        """The last step's K, as (trials, n) or (trials, n, m)."""

    def stderr(self) -> np.ndarray | None:
        return None

    def is_wound_up(self, trial: int) -> bool:
        return False

    @abstractmethod
    def export(self) -> dict[str, np.ndarray]:
        """All that the first trial needs to go on, by name."""

    @abstractmethod
    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Undo `export` on a fresh bank of one trial. KeyError or ValueError if it cannot."""
