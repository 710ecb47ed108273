"""Values far from the rest of their column, such as a logger's code for a lost reading.

Every distance is a multiple of the spread of the rest, so units do not matter. A value needs
less distance if it repeats exactly or is written like a code, and more if the rest has heavy tails.
"""

import itertools
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

_MOST_ON_A_SIDE = 8
# With fewer distinct values than this, the rest is a set of levels and has no tails to judge by.
_FEWEST_FOR_TAILS = 12
_EDGE_VALUES = 10
_BEYOND_DOUBT = 1e6
_LEVEL_STEPS = 3
_INTEGER_LIMITS = frozenset(2.0**bits - less for bits in (15, 16, 31, 32, 63) for less in (0, 1))
Markers = Sequence[float | str]

# When the most rows are remembered, they are searched, and all but the fewest are forgotten.
_FEWEST_ROWS, _MOST_ROWS = 2048, 8000
# The first rows at a new level look like spikes, until some more have come.
_PATIENCE = 5
_MOST_WARNINGS = 10
_EARLY_ROWS = 50
# A value that widens a column's range by this factor is judged at each of its first rows.
_JUMP, _REPEATS = 1.125, 3


@dataclass(frozen=True)
class FarValue:
    value: float
    count: int
    first_row: int
    low: float
    high: float
    """The rest of the column lies from `low` to `high`."""


def find_far_values(column: np.ndarray) -> list[FarValue]:
    """The far values of a real column in time order, lowest first. NaN and inf are left out."""
    if np.iscomplexobj(column):
        return []
    series = column[np.isfinite(column)]
    values, counts = np.unique(series, return_counts=True)
    total = len(values)
    with np.errstate(over="ignore", invalid="ignore"):
        cuts = list(itertools.product(_cuts(values), _cuts(values[::-1])))
        extremes: dict[int, _Extreme] = {}
        # The widest cut comes first, since one code can hide another.
        for below, above in sorted(cuts, key=sum, reverse=True):
            if not 0 < below + above < total:
                continue
            rest = _Rest.of(values[below : total - above], counts[below : total - above])
            outside = [*range(below), *range(total - above, total)]
            for i in set(outside) - extremes.keys():
                extremes[i] = _Extreme.of(float(values[i]), series)
            if all(_is_far(extremes[i], rest) for i in outside):
                return [
                    FarValue(v, n, int((column == v).argmax()), rest.low, rest.high)
                    for v, n in zip(values[outside].tolist(), counts[outside].tolist(), strict=True)
                ]
    return []


def is_plain_code(value: float) -> bool:
    """Three or more nines, as in −999 and 999.9, or an overflow mark such as 9.9e37."""
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "")
    return abs(value) >= 1e30 or (abs(value) > 99 and bool(re.fullmatch("9{3,}0*", digits)))


def _may_be_code(value: float) -> bool:
    """Numbers that loggers use as codes, and that a real setting can have too."""
    is_round_negative = value <= -100 and value == float(f"{value:.0e}")
    return is_round_negative or abs(value) in _INTEGER_LIMITS or value in (99, -99, -127)


def _cuts(ordered: np.ndarray) -> list[int]:
    """How many of the first distinct values could be set apart by the gap that follows them."""
    gaps = abs(np.diff(ordered[: _MOST_ON_A_SIDE + 1]))
    middle = ordered[_MOST_ON_A_SIDE:-_MOST_ON_A_SIDE]
    if len(middle):
        least = abs(middle[len(middle) // 4] - middle[3 * len(middle) // 4]) / 8
    else:
        least = 4 * abs(np.diff(ordered)).min() if len(ordered) > 2 else 0.0
    return [0, *(np.flatnonzero(gaps > least) + 1).tolist()]


@dataclass(frozen=True)
class _Rest:
    """The column without its suspects."""

    values: np.ndarray
    """Distinct and sorted."""
    low: float
    high: float
    rows: int
    quartile_range: float
    level_step: float
    """The widest step between its levels, which are values that fill a twentieth of its rows."""

    @classmethod
    def of(cls, values: np.ndarray, counts: np.ndarray) -> "_Rest":
        # One frequent value, such as the 0 of a machine at rest, must not set the spread.
        ranks = np.minimum(counts, max(counts.sum() // 20, 1)).cumsum()
        lower, upper = values[np.searchsorted(ranks, [ranks[-1] / 4, 3 * ranks[-1] / 4])]
        step = np.diff(values[counts > max(counts.sum() / 20, 2)]).max(initial=0)
        low, high = float(values[0]), float(values[-1])
        return cls(values, low, high, int(ranks[-1]), float(upper - lower), float(step))

    @property
    def tail_weight(self) -> float:
        """About 5 for normal data, and hundreds for Cauchy's."""
        return (self.high - self.low) / self.quartile_range if self.quartile_range else math.inf

    def ends_sharply_before(self, value: float, gap: float) -> bool:
        """A tail that thins out towards the value, as at saturation, does not."""
        edge = self.values[:_EDGE_VALUES] if value < self.low else self.values[-_EDGE_VALUES:]
        return bool(gap > 5 * np.ptp(edge) and gap > self.quartile_range / 4)


@dataclass(frozen=True)
class _Extreme:
    """A suspect, and how it sits in time."""

    value: float
    count: int
    share: float
    nearest_neighbour: float
    """The distance to the closest other value in a row next to one of its own."""
    is_at_an_end: bool
    """It only opens or only closes the series, as the rest before a step does."""

    @classmethod
    def of(cls, value: float, series: np.ndarray) -> "_Extreme":
        here = series == value
        changes = np.flatnonzero(here[1:] != here[:-1])
        nearest = float(abs(series[changes + 1] - series[changes]).min())
        count = int(here.sum())
        return cls(value, count, count / len(series), nearest, len(changes) == 1)


def _is_far(extreme: _Extreme, rest: _Rest) -> bool:
    value, span = extreme.value, rest.high - rest.low
    gap = max(rest.low - value, value - rest.high)
    size = max(abs(rest.low), abs(rest.high))
    is_plain = is_plain_code(value)
    if not is_plain and extreme.nearest_neighbour < gap / 2:
        return False  # A noisy level of its own.
    if (is_plain and abs(value) > 10 * size) or gap > _BEYOND_DOUBT * size > 0:
        return True
    is_code = is_plain or _may_be_code(value)
    if len(rest.values) < _FEWEST_FOR_TAILS:
        return is_code and gap > 10 * span > 0
    is_apart = rest.ends_sharply_before(value, gap)
    has_wrong_sign = value < 0 <= rest.low
    is_telling = is_plain or (is_code and has_wrong_sign and extreme.share < 0.5)
    if gap <= _LEVEL_STEPS * rest.level_step and not is_telling:
        return False  # One more level of a column that is set to levels, as a test current is.
    if is_code:
        return gap > 3 * span or (is_apart and (has_wrong_sign or extreme.count > 1 or gap > span))
    # A value towards 0 is what a machine at rest reads.
    is_idle = 0 <= value < rest.low or rest.high < value <= 0 or abs(value) < gap / 20
    if extreme.is_at_an_end and (is_idle or extreme.count > 1):
        return False
    is_repeated = extreme.count > 2 and is_apart and not is_idle
    if is_repeated and has_wrong_sign and gap < 50 * span:
        return True
    if extreme.share > (0.01 if is_idle else 0.25):
        return False
    tails = min(rest.tail_weight, 500.0)
    if is_repeated:
        return gap > span * max(1.0, tails / 4)
    # A short column says little about its tails.
    return gap > span * max(tails, 4.0) ** 2 / 2 * (1 + (150 / rest.rows) ** 2)


def code_warnings(columns: Mapping[str, np.ndarray], missing: Markers = ()) -> list[str]:
    """One for each column with far values. `missing` is what data.missing lists already."""
    found = {name: far for name, column in columns.items() if (far := find_far_values(column))}
    markers = [*missing, *(item.value for far in found.values() for item in far)]
    return [_warning(name, far, "", markers) for name, far in found.items()]


class CodeWatch:
    """`code_warnings` on the latest rows of a stream. It names each value of a column once."""

    def __init__(self, names: Sequence[str], missing: Markers = ()) -> None:
        self._markers = list(missing)
        self._named: dict[str, set[float]] = {name: set() for name in names}
        self._recent = np.empty((0, len(names)))

    def see(self, rows: np.ndarray) -> list[tuple[int, str]]:
        """Each warning, with the index of the row that brings it. There is a column for each name.

        The warnings do not depend on how many rows are given at a time.
        """
        warnings: list[tuple[int, str]] = []
        start = 0
        while start < len(rows):
            if len(self._recent) == _MOST_ROWS:
                self._recent = self._recent[-_FEWEST_ROWS:]
            old = len(self._recent)
            more = rows[start : start + _MOST_ROWS - old]
            window = np.concatenate([self._recent, more])
            searches = np.flatnonzero(self._is_worth_a_search(window)[old:])
            taken = int(searches[0]) + 1 if len(searches) else len(more)
            self._recent, start = window[: old + taken], start + taken
            if len(searches):
                warnings += [(start - 1, w) for w in self._warnings(old + taken - _PATIENCE)]
        return warnings

    def finish(self) -> list[str]:
        """The warnings that were waiting for more rows."""
        return self._warnings(len(self._recent))

    def _is_worth_a_search(self, window: np.ndarray) -> np.ndarray:
        """For each row, from it and those before: searching at every row would be too slow."""
        count = np.arange(1, len(window) + 1)
        has_doubled = (count & (count - 1) == 0) & (count <= _FEWEST_ROWS)
        is_worth = (count <= _EARLY_ROWS) | has_doubled | (count == _MOST_ROWS)
        for named, column in zip(self._named.values(), window.T, strict=True):
            jumps = _jumps(np.where(np.isin(column, list(named)), np.nan, column))
            is_worth[jumps] = True
            is_worth[_PATIENCE:][jumps[jumps < len(window) - _PATIENCE]] = True
        return is_worth

    def _warnings(self, settled_rows: int) -> list[str]:
        found = {}
        for (name, named), column in zip(self._named.items(), self._recent.T, strict=True):
            for far in find_far_values(column):
                is_plain = is_plain_code(far.value)
                # Spikes must not use up the warnings that a code would get.
                has_room = len(named) < _MOST_WARNINGS * (1 + is_plain)
                is_due = is_plain or far.first_row < settled_rows
                if has_room and is_due and far.value not in named:
                    named.add(far.value)
                    self._markers.append(far.value)
                    found[name, far.value] = far
        return [_warning(name, [far], " so far", self._markers) for (name, _), far in found.items()]


def _jumps(column: np.ndarray) -> np.ndarray:
    """The first rows of each value that widened the column's range abruptly."""
    with np.errstate(over="ignore", invalid="ignore"):
        span = np.fmax.accumulate(column) - np.fmin.accumulate(column)
        rows = np.flatnonzero(np.isin(column, column[1:][span[1:] > _JUMP * span[:-1]]))
    rows = rows[np.argsort(column[rows], kind="stable")]
    is_late = column[rows[_REPEATS:]] == column[rows[:-_REPEATS]]
    return np.delete(rows, _REPEATS + np.flatnonzero(is_late))


def _warning(name: str, found: list[FarValue], when: str, markers: Markers) -> str:
    listed = " and ".join(
        f"{_number(far.value)} in {far.count} {'rows' if far.count > 1 else 'row'}" for far in found
    )
    subject = "that marks" if len(found) == 1 else "these mark"
    return (
        f"Column '{name}' has {listed}{when}, far from its other values ({found[0].low:.6g} to "
        f"{found[0].high:.6g}). If {subject} a lost reading, set {_setting(markers)} to leave "
        "such rows out."
    )


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _setting(markers: Markers) -> str:
    """data.missing as it is typed in a shell."""
    items = [_marker(marker) for marker in dict.fromkeys(markers)]
    return f"data.missing={items[0]}" if len(items) == 1 else f"'data.missing=[{','.join(items)}]'"


def _marker(marker: float | str) -> str:
    if not isinstance(marker, str):
        return _number(marker).replace("e+", "e")
    return marker if re.fullmatch(r"\w+", marker, re.A) else json.dumps(marker, ensure_ascii=False)
