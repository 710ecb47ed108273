"""A search for the best value of one setting, scored as a report would score it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from rlslab.lab.plan import Plan, starting_error
from rlslab.ranking.ranking import Entry, rank
from rlslab.report.remarks import notes_among
from rlslab.tracking.record import Record

# An end of the grid whose error is this near the lowest may be a plateau with better beyond it.
_LEVEL = 1e-4


class Search:
    def __init__(self, planned: Plan, rank_by: str | None = None) -> None:
        assert planned.search is not None
        self.planned, self.grid, self.key = planned, planned.search, planned.search.key
        self.entries: list[Entry] = []
        """The runs so far, by increasing value."""
        self.metric, self._rank_by = "", rank_by
        self._asked: set[float] = set()
        self._extensions, self._refinements = self.grid.extensions, self.grid.refinements

    def value(self, record: Record) -> float:
        return record.result.spec.value_of(self.key)

    @property
    def records(self) -> list[Record]:
        return [entry.record for entry in self.entries]

    @property
    def best(self) -> Record:
        """The clean run with the lowest error; of equal ones, that with the largest value."""
        return min(reversed(self.entries), key=_standing).record

    def next_plans(self) -> list[Plan]:
        """The next round's runs; none once the search has ended."""
        if not self.entries:
            # If no value suits the data, one failed run says why.
            return self._plans(self.grid.first()) or [self.planned]
        lowest = min(map(_standing, self.entries))
        if lowest[1] == math.inf:
            return []
        tried, best = [self.value(record) for record in self.records], self.value(self.best)
        ends = [
            end
            for end in (0, -1)
            if tried[end] == best
            or _standing(self.entries[end]) <= (False, lowest[1] * (1 + _LEVEL))
        ]
        if self._extensions:
            self._extensions -= 1
            wider = [value for end in ends for value in self.grid.beyond(tried[end], end == -1)]
            if plans := self._plans(wider):
                return plans
            self._extensions = 0
        self._refinements -= 1
        return self._plans(self.grid.around(best, tried)) if self._refinements >= 0 else []

    def add(self, records: Sequence[Record]) -> None:
        rankings = rank([*self.records, *records], self._rank_by)
        self.metric = rankings[0].metric
        entries = (entry for ranking in rankings for entry in ranking.entries)
        self.entries = sorted(entries, key=lambda entry: self.value(entry.record))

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

    def _plans(self, values: Sequence[float]) -> list[Plan]:
        """For the values that are new and suit the data, as a window longer than n does."""
        new = sorted(set(values) - self._asked)
        self._asked.update(new)
        plans = [self.planned.with_value(self.key, value) for value in new]
        return [planned for planned in plans if starting_error(planned) is None]


def search_all(
    plans: Sequence[Plan], obtain: Callable[[list[Plan]], list[Record]], rank_by: str | None
) -> list[Search]:
    """Several searches in step, so that a launcher gets each round's runs together."""
    searches = going = [Search(planned, rank_by) for planned in plans]
    while going:
        rounds = [(search, wanted) for search in going if (wanted := search.next_plans())]
        records = iter(obtain([planned for _, wanted in rounds for planned in wanted]))
        for search, wanted in rounds:
            search.add([next(records) for _ in wanted])
        going = [search for search, _ in rounds]
    for search in searches:
        search.settle_advice()
    return searches


def _standing(entry: Entry) -> tuple[bool, float]:
    return not entry.is_clean, math.inf if entry.score is None else entry.score
