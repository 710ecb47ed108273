"""Runs as points in the space of their settings."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rlslab.report import naming
from rlslab.report.ranking import Entry, Ranking


@dataclass(frozen=True)
class Point:
    """A run among the others. Its settings are spelled out, so that they compare as text."""

    entry: Entry
    ranking: Ranking
    contender: dict[str, str]
    data: dict[str, str]

    @property
    def settings(self) -> dict[str, str]:
        return self.contender | self.data

    @property
    def error(self) -> float:
        """NaN unless the run was clean: the trials that survive would flatter it."""
        return (self.entry.score or 0.0) if self.entry.is_clean else math.nan

    @property
    def nanoseconds(self) -> float:
        return 1e9 * (self.entry.record.result.seconds_per_sample or math.nan)

    @property
    def theory(self) -> dict[str, float | None]:
        return self.entry.record.result.facts.get("theory", {})


class Space:
    """`curves` has, for each swept setting, the sets of runs that differ in it alone.

    The setting with the most values comes first.
    """

    def __init__(self, rankings: Sequence[Ranking]) -> None:
        self.points = [_point(entry, ranking) for ranking in rankings for entry in ranking.entries]
        keys = naming.differing(point.settings for point in self.points)
        keys.sort(key=lambda key: -len({point.settings.get(key) for point in self.points}))
        found = {key: _curves(self.points, key) for key in keys if key not in ("data", "estimator")}
        self.curves = {key: curves for key, curves in found.items() if curves}


def _point(entry: Entry, ranking: Ranking) -> Point:
    def spell(settings: Mapping[str, Any]) -> dict[str, str]:
        return {key: naming.spelled(value) for key, value in settings.items()}

    spec = entry.record.result.spec
    contender = spell({"estimator": spec.estimator, **entry.settings})
    return Point(entry, ranking, contender, spell({"data": spec.data, **ranking.settings}))


def without(settings: dict[str, str], *keys: str) -> Hashable:
    return frozenset(item for item in settings.items() if item[0] not in keys)


def groups_of(points: Sequence[Point], keys: list[Hashable]) -> list[list[Point]]:
    return [[points[i] for i in positions] for positions in naming.grouped(keys)]


def _curves(points: Sequence[Point], key: str) -> list[list[Point]]:
    """The sets of runs that differ in `key` alone."""
    having = [point for point in points if key in point.settings]
    groups = groups_of(having, [without(point.settings, key) for point in having])
    return [group for group in groups if _is_swept(group, key)]


def _is_swept(points: list[Point], key: str) -> bool:
    """Not where a study merely has scenarios with names of their own that differ in `key`."""
    labels = {point.entry.record.scenario for point in points}
    return len(labels) == 1 and len({point.settings[key] for point in points}) > 1
