"""Values far from the rest of their column, such as a logger's code for a lost reading.

Every distance is a multiple of the spread of the rest, so units do not matter. A value needs
less distance if it repeats exactly or is written like a code, and more if the rest has heavy tails.
"""

import itertools
import math
import re
from dataclasses import dataclass

import numpy as np

_MOST_ON_A_SIDE = 8
# With fewer distinct values than this, the rest is a set of levels and has no tails to judge by.
_FEWEST_FOR_TAILS = 12
_EDGE_VALUES = 10
_BEYOND_DOUBT = 1e6
_LEVEL_STEPS = 3
_INTEGER_LIMITS = frozenset(2.0**bits - less for bits in (15, 16, 31, 32, 63) for less in (0, 1))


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
