"""The times that an estimator gets: those of a model's records, joined so that none goes back."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.base import Estimator
from rlslab.inputs.times import usual_step
from rlslab.models.clock import Clock
from rlslab.runtime import clock as timing


class Times(NamedTuple):
    """The times of some rows, with NaN for a missing one."""

    values: np.ndarray
    in_seconds: bool
    """They were dates or times of day, and not numbers in a unit of the user's."""

    @classmethod
    def counted(cls, rows: int, step: float, clock: Clock) -> "Times":
        """For rows without stamps, which follow the clock's at a known sample time."""
        done = round(clock.elapsed[0] / step) + 1 if clock.elapsed else 0
        return cls(step * np.arange(done, done + rows), False)

    @property
    def stamps(self) -> np.ndarray:
        """As an estimator takes them."""
        if not self.in_seconds:
            return self.values
        ticks = np.rint(np.nan_to_num(self.values) * 1e6).astype(np.int64).astype("M8[us]")
        return np.where(np.isnan(self.values), np.datetime64("NaT", "us"), ticks)

    def joined(self, starts: Sequence[int], clock: Clock) -> tuple["Times", Clock]:
        """Those that follow the clock's rows, and the clock after them.

        A record that begins before the end of the one before is moved to one step after it.
        """
        values, (last, shift) = self.values.astype(float), clock.elapsed or (-np.inf, 0.0)
        for start, end in pairwise([0, *(row for row in starts if row), len(values)]):
            own = values[start:end]
            known = own[~np.isnan(own)]
            if start in starts:
                shift = None  # It is settled by the record's first time.
            if not len(known):
                continue
            if shift is None:
                step = clock.step or np.nan_to_num(usual_step(known))
                shift = last + step - known[0] if known[0] < last else 0.0
            own += shift
            last = known[-1] + shift
        elapsed = (float(last), shift and float(shift))
        return self._replace(values=values), clock._replace(
            elapsed=elapsed if last > -np.inf else ()
        )


def forgets_in_time(estimator: Estimator) -> bool:
    """Do uneven stamps do no harm to its forgetting?"""
    clock = timing.Clock.of(estimator)
    return clock is not None and clock.lam == 1


def refuse_other_kind(estimator: Estimator, are_dates: bool, column: str | None) -> None:
    """Unless its lengths of time suit the stamps in this column, or rows without any."""
    clock = timing.Clock.of(estimator)
    if clock is None or clock.is_dated == are_dates:
        return
    if are_dates:
        raise InputError(
            f"{clock.setting} has no unit, and '{column}' (data.time) holds dates or times of "
            "day. Give a length of time, such as 30D or 12h."
        )
    remedy = (
        f"'{column}' (data.time) holds numbers. Give a plain number in their unit."
        if column
        else "these data have none. Name a file's column of dates with data.time, or give a "
        "plain number, which counts rows."
    )
    raise InputError(f"{clock.setting} needs a date for each row, and {remedy}")
