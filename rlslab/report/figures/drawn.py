"""Which of a scenario's runs are drawn, and in which colour."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rlslab.report.figures.shapes import PALETTE, Axis, Series
from rlslab.report.ranking import Entry, Ranking
from rlslab.result import Result


@dataclass(frozen=True)
class Drawn:
    """A run as figures show it."""

    name: str
    colour: str
    result: Result

    def diagnostic(self, x: str, y: str) -> Series:
        found = self.result.diagnostics
        return Series(found[x], found[y], self.name, self.colour)


def colours_for(names: Sequence[str], preferred: dict[str, str]) -> dict[str, str]:
    """A different colour for each name: its preferred one, wherever that is free."""
    chosen: dict[str, str] = {}
    for name in names:
        if name in preferred and preferred[name] not in chosen.values():
            chosen[name] = preferred[name]
    free = (colour for colour in PALETTE if colour not in chosen.values())
    return {name: chosen.get(name) or next(free) for name in names}


def preferred_colours(rankings: Sequence[Ranking]) -> dict[str, str]:
    """A colour for each contender, so that it looks the same in every scenario."""
    labels = dict.fromkeys(entry.label for ranking in rankings for entry in _chosen(ranking))
    return {label: PALETTE[i % len(PALETTE)] for i, label in enumerate(labels)}


def drawn_runs(ranking: Ranking, preferred: dict[str, str]) -> list[Drawn]:
    entries = _chosen(ranking)
    colours = colours_for([entry.label for entry in entries], preferred)
    return [Drawn(flagged(entry), colours[entry.label], entry.record.result) for entry in entries]


def flagged(entry: Entry) -> str:
    """The label, with a word of warning where the run was not clean."""
    status = "diverges" if entry.is_barred else entry.record.result.status
    return entry.label if status == "finished" else f"{entry.label} ({status})"


def _chosen(ranking: Ranking) -> list[Entry]:
    """As many runs as there are colours: the best three, then an even spread to the worst."""
    entries = [entry for entry in ranking.entries if "step" in entry.record.result.curves]
    if len(entries) <= len(PALETTE):
        return entries
    spread = np.linspace(2, len(entries) - 1, len(PALETTE) - 2).round().astype(int)
    return [entries[i] for i in (0, 1, *spread)]


def few(drawn: Sequence[Drawn], count: int = 4) -> list[Drawn]:
    """For crowded figures: the best run, the worst, and an even spread between them."""
    places = np.linspace(0, len(drawn) - 1, min(count, len(drawn))).round().astype(int)
    return [drawn[place] for place in places]


def time_axis(drawn: Sequence[Drawn]) -> tuple[Axis, str]:
    """The x axis and the curve that holds it: the data's own time where that runs forward."""
    times = [run.result.curves.get("time", np.empty(0)) for run in drawn]
    usable = all(t.dtype.kind in "Mfiu" and len(t) > 1 and (t[1:] > t[:-1]).all() for t in times)
    names = {run.result.facts.get("time_name") or "time" for run in drawn}
    return (Axis(names.pop()), "time") if usable and len(names) == 1 else (Axis("step"), "step")
