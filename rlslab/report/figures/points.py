"""Runs as points in the space of their settings, and the scale of a setting on an axis."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rlslab import text
from rlslab.inputs.times import length_of
from rlslab.ranking import naming
from rlslab.ranking.ranking import Entry, Ranking
from rlslab.ranking.scenarios import family
from rlslab.report.figures.drawn import absent_from
from rlslab.report.figures.shapes import LARGEST, Axis, category_axis, spans_decades
from rlslab.result_types import TheoryFacts
from rlslab.settings import to_float

MOST_TICKS = 8
_LENGTHS = ("estimator.half_life", "estimator.duration", "estimator.q_per")


@dataclass(frozen=True)
class Point:
    """A run among the others. Its settings are spelled out, so that they compare as text."""

    entry: Entry
    ranking: Ranking
    contender: dict[str, str]
    data: dict[str, str]
    adapted: tuple[str, ...] = ()
    """The contender's settings that change with the data, as one that is searched for does."""

    @property
    def settings(self) -> dict[str, str]:
        return self.contender | self.data

    @property
    def score(self) -> float:
        """NaN unless the run was clean: the trials that survive would flatter it."""
        score = self.entry.score or 0.0
        return score if self.entry.is_clean and abs(score) <= LARGEST else math.nan

    @property
    def family(self) -> str:
        return family(self.entry.record)

    @property
    def nanoseconds(self) -> float:
        return 1e9 * (self.entry.record.result.seconds_per_sample or math.nan)

    @property
    def theory(self) -> TheoryFacts:
        """It says nothing of another metric."""
        theory = self.entry.record.result.facts.get("theory", {})
        return theory if self.ranking.metric == "param_error" else {}


@dataclass(frozen=True)
class Line:
    """One contender's runs along a setting; a single run if it has one value of it, or none."""

    contender: Hashable
    points: list[Point]


class Space:
    """`curves` has, for each swept setting, the lines on each kind of data where it is swept.

    The setting with the most values comes first.
    """

    def __init__(self, rankings: Sequence[Ranking]) -> None:
        self.rankings = rankings
        points = [_point(entry, ranking) for ranking in rankings for entry in ranking.entries]
        kin = groups_of(points, [point.family for point in points])
        adapted = {group[0].family: _adapted(group) for group in kin}
        self.points = [replace(point, adapted=adapted[point.family]) for point in points]
        keys = naming.differing(point.settings for point in self.points)
        keys.sort(
            key=lambda k: -len({p.settings.get(k) for p in self.points if k not in p.adapted})
        )
        found = {key: _curves(self.points, key) for key in keys if key not in ("data", "estimator")}
        self.curves = {key: curves for key, curves in found.items() if curves}

    def absent(self, drawn: Iterable[Point]) -> list[str]:
        return absent_from(self.rankings, {(p.ranking.scenario, p.entry.label) for p in drawn})


def _point(entry: Entry, ranking: Ranking) -> Point:
    def spell(settings: Mapping[str, Any]) -> dict[str, str]:
        return {key: text.spelled(value) for key, value in settings.items()}

    spec = entry.record.result.spec
    contender = spell({"estimator": spec.estimator, **entry.settings})
    return Point(entry, ranking, contender, spell({"data": spec.data, **ranking.settings}))


def without(settings: dict[str, str], *keys: str) -> Hashable:
    return frozenset(item for item in settings.items() if item[0] not in keys)


def groups_of(points: Sequence[Point], keys: Sequence[Hashable]) -> list[list[Point]]:
    return [[points[i] for i in positions] for positions in naming.grouped(keys)]


def _adapted(kin: list[Point]) -> tuple[str, ...]:
    """Settings that tell a family's runs apart across the scenarios, but never within one."""

    def count(*ignored: str) -> tuple[int, int]:
        runs = {(point.ranking.scenario, without(point.contender, *ignored)) for point in kin}
        return len(runs), len({contender for _, contender in runs})

    keys = [key for key in naming.differing(p.contender for p in kin) if key != "estimator"]
    adapted: list[str] = []
    for key in sorted(keys, key=lambda key: count(key)[1]):
        (runs, contenders), (runs_left, contenders_left) = count(*adapted), count(*adapted, key)
        if runs_left == runs and contenders_left < contenders:
            adapted.append(key)
    return tuple(adapted)


def _curves(points: Sequence[Point], key: str) -> list[list[Line]]:
    """Scenarios with names of their own are kept apart, even if they differ in `key` alone."""
    data = [(point.entry.record.scenario, without(point.data, key)) for point in points]
    every = (_lines(group, key) for group in groups_of(points, data))
    return [lines for lines in every if any(is_swept(line.points, key) for line in lines)]


def _lines(points: list[Point], key: str) -> list[Line]:
    """Named contenders that have one value of `key` each, and differ in it alone, share a line."""
    kin = groups_of(points, [point.family for point in points])
    sharing = {g[0].family for g in kin if key in g[0].settings and not is_swept(g, key)}
    contenders: list[Hashable] = [
        (None if p.family in sharing else p.family, without(p.contender, key, *p.adapted))
        for p in points
    ]
    return [Line(contenders[at[0]], [points[i] for i in at]) for at in naming.grouped(contenders)]


def is_swept(points: list[Point], key: str) -> bool:
    return len({point.settings[key] for point in points if key in point.settings}) > 1


@dataclass(frozen=True)
class Scale:
    axis: Axis
    positions: dict[str, float]
    """Of each value as it is spelled, from left to right."""
    is_ordered: bool = True
    """False for categories, between which no line may be drawn."""

    def place(self, lam: float) -> float | None:
        """The position of any forgetting factor; None outside those that were swept."""
        swept = [value for value in map(to_float, self.positions) if value < 1]
        return _memory(lam) if swept and min(swept) <= lam <= max(swept) else None


def scale_for(key: str, spellings: Sequence[str]) -> Scale:
    numbers = {spelling: to_float(spelling) for spelling in spellings}
    is_dated = key in _LENGTHS and all(math.isnan(n) and length_of(k) for k, n in numbers.items())
    if is_dated:
        numbers = {spelling: length_of(spelling) for spelling in spellings}
    if not any(map(math.isnan, numbers.values())):
        numbers = dict(sorted(numbers.items(), key=lambda item: item[1]))
    values = list(numbers.values())
    if key == "lambda" and all(0 < value <= 1 for value in values):
        return _memory_scale(numbers)
    has_gap = min(values) <= 0 and spans_decades([value for value in values if value > 0], 30)
    is_ordered = key != "seed" and not any(map(math.isnan, values))
    if has_gap or not is_ordered or not all(map(math.isfinite, values)):
        positions = {spelling: float(i) for i, spelling in enumerate(numbers)}
        title = f"{key} (not to scale)" if is_ordered else key
        return Scale(category_axis(title, list(numbers), MOST_TICKS), positions, is_ordered)
    is_wide = spans_decades(values)
    clear = _spaced({name: math.log(v) for name, v in numbers.items()} if is_wide else numbers)
    is_count = not is_wide and all(value.is_integer() for value in values)
    has_own_ticks = is_count or is_dated or len(values) <= MOST_TICKS
    ticks = [(numbers[name], name) for _, name in clear if has_own_ticks]
    return Scale(Axis(key, is_wide, ticks=ticks), numbers)


def _memory(lam: float) -> float:
    return -math.log10(1 - lam)


def _memory_scale(lams: dict[str, float]) -> Scale:
    """Even steps in the memory 1/(1 − λ), and λ = 1 one step past the rest."""
    finite = [_memory(lam) for lam in lams.values() if lam < 1] or [0.0]
    beyond = finite[-1] + (max((finite[-1] - finite[0]) / min(len(finite), 6), 0.0) or 1.0)
    positions = {name: _memory(lam) if lam < 1 else beyond for name, lam in lams.items()}
    return Scale(Axis("lambda (log scale in 1 − λ)", ticks=_spaced(positions)), positions)


def _spaced(positions: dict[str, float]) -> list[tuple[float, str]]:
    """Ticks that keep clear of each other, chosen from the right."""
    room = (max(positions.values()) - min(positions.values())) / (MOST_TICKS + 2)
    ticks: list[tuple[float, str]] = []
    for name, position in reversed(positions.items()):
        if not ticks or ticks[-1][0] - position >= room:
            ticks.append((position, name))
    return ticks[::-1]
