"""Runs as points in the space of their settings."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rlslab.ranking import naming
from rlslab.ranking.ranking import Entry, Ranking
from rlslab.ranking.scenarios import family
from rlslab.report.figures.drawn import absent_from
from rlslab.report.figures.shapes import LARGEST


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
    def error(self) -> float:
        """NaN unless the run was clean: the trials that survive would flatter it."""
        score = self.entry.score or 0.0
        return score if self.entry.is_clean and score <= LARGEST else math.nan

    @property
    def family(self) -> str:
        return family(self.entry.record)

    @property
    def nanoseconds(self) -> float:
        return 1e9 * (self.entry.record.result.seconds_per_sample or math.nan)

    @property
    def theory(self) -> dict[str, float | None]:
        return self.entry.record.result.facts.get("theory", {})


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
        return {key: naming.spelled(value) for key, value in settings.items()}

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
