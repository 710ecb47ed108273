"""The search for a setting of "best": a coarse grid, then ever finer ones near the best run."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rlslab.data.base import Measured
from rlslab.errors import InputError, RlslabError
from rlslab.inputs.times import length_of, read_times, spelled_length, usual_step
from rlslab.job import plugins_of
from rlslab.keys import KINDS, by_key
from rlslab.ranking.ranking import Entry, rank
from rlslab.ranking.scenarios import own_model_keys
from rlslab.registry import declared_by
from rlslab.report.remarks import notes_among
from rlslab.result import RunSpec
from rlslab.runtime.clock import DURATION, HALF_LIFE
from rlslab.settings import Setting, to_float
from rlslab.tracking.record import Record

BEST = "best"
# Other settings of the data would change what is predicted, so that no errors could be compared.
MODEL_ORDERS = ("data.na", "data.nb", "data.nk", "data.degree")
# An end of the grid whose error is this near the lowest may be a plateau with better beyond it.
_LEVEL = 1e-4


@dataclass(frozen=True)
class SearchGrid:
    """For a positive number of unknown size: powers of ten, then halfway in the logarithm."""

    key: str
    setting: Setting[Any]

    refinements = 4
    extensions = 4
    """How often the grid may grow past an end at which the error is lowest."""

    @property
    def example(self) -> float:
        """A value with which the run's other settings can be checked."""
        default = self.setting.default
        return self.first()[0] if default is None else default

    def first(self) -> list[float]:
        return self._allowed([10.0**power for power in range(-8, 5)])

    def beyond(self, end: float, is_upper: bool) -> list[float]:
        powers = (1, 2, 4, 6) if is_upper else (-1, -2, -4, -6)
        return self._allowed([float(f"{end * 10.0**power:.3g}") for power in powers])

    def around(self, best: float, tried: Sequence[float]) -> list[float]:
        """Values between the best one and each neighbour, or the setting's own limit."""
        place, values = tried.index(best), []
        for neighbour in ([best / 10, *tried][place], [*tried, best * 10][place + 1]):
            for _ in range(4):
                neighbour = self._halfway(best, neighbour)
                if self._allowed([neighbour]):
                    values.append(neighbour)
                    break
        return values

    def _halfway(self, one: float, other: float) -> float:
        return float(f"{math.sqrt(one * other):.3g}")

    def _allowed(self, values: Sequence[float]) -> list[float]:
        return [value for value in values if _takes(self.setting, value)]


class WholeNumbers(SearchGrid):
    refinements = 6

    def first(self) -> list[float]:
        default = self.setting.default or 0
        if default < 8:
            return self._allowed([0, 1, 2, 3, 4, 6, 8])
        return self._allowed([round(default * 2.0**power) for power in range(-3, 3)])

    def beyond(self, end: float, is_upper: bool) -> list[float]:
        return self._allowed([2 * end if is_upper else end // 2])

    def around(self, best: float, tried: Sequence[float]) -> list[float]:
        place = tried.index(best)
        return [int(best + other) // 2 for other in tried[max(place - 1, 0) : place + 2]]


class ForgettingFactors(SearchGrid):
    """Memories 1/(1 − λ) from 2 steps to all of them, then halfway in their logarithm."""

    refinements = 3
    extensions = 0

    def first(self) -> list[float]:
        return [0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9997, 0.9999, 1.0]

    def around(self, best: float, tried: Sequence[float]) -> list[float]:
        place = tried.index(best)
        values = [best / 2] if place == 0 else []
        for neighbour in tried[max(place - 1, 0) : place + 2]:
            small, large = sorted((1 - best, 1 - neighbour))
            gap = math.sqrt(small * large) if small else large / 4
            values.append(round(1 - float(f"{gap:.2g}"), 12))
        return values


@dataclass(frozen=True)
class Lengths(SearchGrid):
    """Lengths of time, from the step between two rows to well beyond all of them."""

    step: float
    rows: int
    is_dated: bool
    """The step is then in seconds, and the values are text such as 30D."""

    refinements = 3
    extensions = 0

    @classmethod
    def of(cls, key: str, setting: Setting[Any], spec: RunSpec) -> "Lengths":
        step, rows, is_dated = 1.0, int(np.nan_to_num(to_float(spec.steps), nan=1)), False
        # The run itself will say what is wrong with its data.
        with suppress(RlslabError):
            data = plugins_of(spec.with_value(key, None))[1]
            if isinstance(data, Measured):
                samples = data.load().samples
                rows = len(samples.y)
                if samples.times is not None:
                    times = read_times(samples.times).values
                    step, is_dated = usual_step(times), times.dtype.kind in "mM"
        return cls(key, setting, step if step > 0 else 1.0, max(rows, 1), is_dated)

    @property
    def example(self) -> Any:
        return self._spelled(100 * self.step)

    def first(self) -> list[Any]:
        counts = (digit * 10**power for power in range(12) for digit in (1, 3))
        lengths = [self._spelled(self.step * n) for n in counts if n <= 30 * self.rows]
        return self._allowed(lengths)

    def around(self, best: Any, tried: Sequence[Any]) -> list[Any]:
        place, unit = tried.index(best), 1e9 if self.is_dated else 1.0
        others = [other for other in tried[max(place - 1, 0) : place + 2] if other != best]
        return [self._spelled(math.sqrt(length_of(best) * length_of(o)) / unit) for o in others]

    def _spelled(self, length: float) -> Any:
        return spelled_length(length) if self.is_dated else float(f"{length:.3g}")


def search_grid(spec: RunSpec) -> SearchGrid | None:
    """The grid for the spec's setting of "best", if it has one."""
    searched = {
        key: setting
        for kind in KINDS
        for key, setting in by_key(kind, declared_by(kind, getattr(spec, kind)) or {}).items()
        # A column may be named "best".
        if isinstance(value := spec.value_of(key), str) and value == BEST and _is_numeric(setting)
    }
    if len(searched) > 1:
        raise InputError(
            f"{' and '.join(searched)} are each set to best, but one setting is searched at a "
            "time. Give the others one value, or several to sweep over."
        )
    if not searched:
        return None
    key, setting = searched.popitem()
    is_order = (key in MODEL_ORDERS and "na" in spec.data_settings) or key in own_model_keys(spec)
    if key.startswith("data.") and not is_order:
        raise InputError(
            f"{key}=best would compare errors on different data. Give it one value, or "
            "several to sweep over."
        )
    if key == "lambda":
        return ForgettingFactors(key, setting)
    if setting in (HALF_LIFE, DURATION):
        return Lengths.of(key, setting, spec)
    is_whole = not any(_takes(setting, value) for value in (0.5, 1.5, 1000.5))
    return (WholeNumbers if is_whole else SearchGrid)(key, setting)


def _is_numeric(setting: Setting[Any]) -> bool:
    probes = (setting.parse(value) for value in (1e-3, 0.5, 1, 10, 1000) if _takes(setting, value))
    return isinstance(next(probes, None), int | float)


def _takes(setting: Setting[Any], value: Any) -> bool:
    try:
        setting.parse(value)
    except (ValueError, TypeError):
        return False
    return True


@dataclass(repr=False, eq=False)
class Search:
    """The runs that have been tried for one setting, scored as a report would score them."""

    key: str
    rank_by: str | None = None
    metric: str = ""
    entries: list[Entry] = field(default_factory=list)
    """By increasing value."""

    def value(self, record: Record) -> float:
        return record.result.spec.value_of(self.key)

    @property
    def records(self) -> list[Record]:
        return [entry.record for entry in self.entries]

    @property
    def best(self) -> Record:
        """The clean run with the best score; of equal ones, that with the largest value."""
        return min(reversed(self.entries), key=self._standing).record

    def rounds(self, grid: SearchGrid, suits: Callable[[float], bool]) -> Iterator[list[float]]:
        """The values to try. `add` must get each round's runs before the next is asked for.

        `suits` says if a value suits the data, as a window longer than n does.
        """
        asked: set[float] = set()

        def new(values: Sequence[float]) -> list[float]:
            unasked = sorted(set(values) - asked, key=length_of)
            asked.update(unasked)
            return list(filter(suits, unasked))

        # If no value suits the data, one failed run says why.
        yield new(grid.first()) or [grid.example]
        if min(map(self._standing, self.entries))[1] == math.inf:
            return
        for _ in range(grid.extensions):
            if not (values := new(self._beyond_the_ends(grid))):
                break
            yield values
        for _ in range(grid.refinements):
            tried = [self.value(record) for record in self.records]
            if not (values := new(grid.around(self.value(self.best), tried))):
                break
            yield values

    def add(self, records: Sequence[Record]) -> None:
        rankings = rank([*self.records, *records], self.rank_by)
        self.metric = rankings[0].metric
        entries = (entry for ranking in rankings for entry in ranking.entries)
        self.entries = sorted(entries, key=lambda entry: length_of(self.value(entry.record)))

    def settle_advice(self) -> None:
        """Once it has ended: the best run may be reported without the others that were tried."""
        best = self.best
        ranked = sorted(self.entries, key=lambda entry: entry.record is not best)
        best.result.notes = next(notes_among(ranked))[1]

    def curve(self) -> dict[str, Any]:
        """The error at each value that was tried, as plain data."""
        points = [
            {self.key: self.value(e.record), "error": e.score, "status": e.record.result.status}
            for e in self.entries
        ]
        return {"setting": self.key, "metric": self.metric, "curve": points}

    def _beyond_the_ends(self, grid: SearchGrid) -> list[float]:
        """Values past each end of the tried ones that is best, or level with the best."""
        _, lowest = min(map(self._standing, self.entries))
        level, values = (False, lowest + _LEVEL * abs(lowest)), []
        for end, is_upper in ((self.entries[0], False), (self.entries[-1], True)):
            if end.record is self.best or self._standing(end) <= level:
                values += grid.beyond(self.value(end.record), is_upper)
        return values

    def _standing(self, entry: Entry) -> tuple[bool, float]:
        info = entry.record.result.metric_info(self.metric)
        return not entry.is_clean, math.inf if entry.score is None else info.loss(entry.score)
