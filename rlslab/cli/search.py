"""`lambda=best`: a grid of memories from 2 steps to all of them, refined around the best."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from rlslab.report.ranking import Entry, rank
from rlslab.tracking.record import Record

GRID = (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9997, 0.9999, 1.0)
REFINEMENTS = 3


@dataclass
class Search:
    """The runs that one search has tried, scored as a report would score them."""

    entries: list[Entry] = field(default_factory=list)
    """By increasing λ."""
    metric: str = ""

    @staticmethod
    def lam(entry: Entry) -> float:
        return entry.record.result.spec.estimator_settings["lam"]

    @property
    def records(self) -> list[Record]:
        return [entry.record for entry in self.entries]

    @property
    def best(self) -> Record:
        """The clean run with the lowest error; of equal ones, that with the longest memory."""
        return min(reversed(self.entries), key=_standing).record

    def add(self, records: Sequence[Record]) -> None:
        rankings = rank([*self.records, *records])
        self.metric = rankings[0].metric
        self.entries = sorted((e for ranking in rankings for e in ranking.entries), key=self.lam)

    def next_values(self) -> list[float]:
        """Halfway, in the logarithm of the memory, from the best λ to each neighbour."""
        if not self.entries:
            return list(GRID)
        tried = [self.lam(entry) for entry in self.entries]
        place = next(i for i, record in enumerate(self.records) if record is self.best)
        if self.entries[place].score is None:
            return []
        best = tried[place]
        values = [best / 2] if place == 0 else []
        for neighbour in tried[max(place - 1, 0) : place + 2]:
            small, large = sorted((1 - best, 1 - neighbour))
            gap = math.sqrt(small * large) if small else large / 4
            values.append(round(1 - float(f"{gap:.2g}"), 12))
        return sorted(set(values) - set(tried))

    def curve(self) -> dict[str, Any]:
        """For `format=json`."""
        points = [
            {"lambda": self.lam(e), "error": e.score, "status": e.record.result.status}
            for e in self.entries
        ]
        return {"metric": self.metric, "curve": points}


def search_all(
    count: int, evaluate: Callable[[list[tuple[int, float]]], list[Record]]
) -> list[Search]:
    """Several searches in step, so that a launcher gets each round's runs together.

    `evaluate` gives a record for each pair of a search's number and a λ.
    """
    searches = [Search() for _ in range(count)]
    for _ in range(1 + REFINEMENTS):
        wanted = [(i, lam) for i, search in enumerate(searches) for lam in search.next_values()]
        records = evaluate(wanted)
        for number, search in enumerate(searches):
            search.add([r for (i, _), r in zip(wanted, records, strict=True) if i == number])
    return searches


def _standing(entry: Entry) -> tuple[bool, float]:
    return not entry.is_clean, math.inf if entry.score is None else entry.score
