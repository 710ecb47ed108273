"""Cutting long work into short calls, because Python sees Ctrl-C only between two of them."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

SECONDS = 0.1
"""How long a slice should take. Where the cuts fall never changes a result."""
FIRST_OPERATIONS = 200_000_000
GROWTH = 8


class Pace:
    """How many steps to take at once: first a cautious guess, then by the clock."""

    def __init__(
        self, operations: int, between: Callable[[], None], longest: int = 1 << 62
    ) -> None:
        """`operations` bounds the work of a step. `between` is called after each slice."""
        self.length, self._longest = max(1, min(FIRST_OPERATIONS // operations, longest)), longest
        self._between, self._started = between, time.perf_counter()

    def took(self, steps: int) -> None:
        """A slice of so many steps has ended."""
        self._between()
        now = time.perf_counter()
        fitting = int(steps * SECONDS / max(now - self._started, 1e-9))
        self.length, self._started = max(1, min(fitting, GROWTH * self.length, self._longest)), now


class TimeSlice(NamedTuple):
    """Some whole trials, or some rows of one. Either is contiguous in memory."""

    trials: slice
    rows: slice
    kept: slice
    """Its rows in the outputs. One that it ends short of is written again by the next slice."""


def time_slices(
    trials: int, steps: int, every: int, pace: Pace, most_kept: int | None = None
) -> Iterator[TimeSlice]:
    """All the work, in order. With `most_kept`, a slice has one trial and so many kept rows."""
    trial = start = 0
    while steps and trial < trials:
        length = min(pace.length, most_kept * every) if most_kept else pace.length
        count = 1 if start or most_kept else max(1, min(length // steps, trials - trial))
        if start % every:
            length = min(length, -start % every)
        elif every < length < steps - start:
            length -= length % every
        end = min(start + length, steps)
        kept = slice(start // every, -(-end // every))
        yield TimeSlice(slice(trial, trial + count), slice(start, end), kept)
        pace.took(count * (end - start))
        trial, start = (trial + count, 0) if end == steps else (trial, end)
