"""Which of a scenario's runs are drawn, and in which colour."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from rlslab.ranking.ranking import Entry, Ranking
from rlslab.report.figures.shapes import PALETTE, Axis, Figure, Series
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


def with_absent(figure: Figure, ranking: Ranking) -> Figure:
    """A figure of one scenario, with the names of the runs that it lacks."""
    shown = figure.names
    return replace(figure, absent=[n for n in map(flagged, ranking.entries) if n not in shown])


def absent_from(rankings: Sequence[Ranking], drawn: Collection[tuple[str, str]]) -> list[str]:
    """What is missing beside these pairs of a scenario and a label: contenders, runs, scenarios."""
    scenarios, labels = {scenario for scenario, _ in drawn}, {label for _, label in drawn}
    found = []
    for scenario, entry in ((r.scenario, entry) for r in rankings for entry in r.entries):
        if entry.label not in labels:
            found.append((0, flagged(entry)))
        elif scenario not in scenarios and entry.is_clean:
            found.append((2, f"the scenario {scenario}"))
        elif (scenario, entry.label) not in drawn:
            found.append((1, f"{flagged(entry)} on {scenario}"))
    return list(dict.fromkeys(name for _, name in sorted(found, key=itemgetter(0))))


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


def time_axis(drawn: Sequence[Drawn], prefix: str = "") -> tuple[Axis, str]:
    """The x axis, and the name of its values: the data's own time where that runs forward.

    They are among the curves or, with a prefix such as "cusum_", among the diagnostics.
    """
    series = (run.result.diagnostics if prefix else run.result.curves for run in drawn)
    times = [own.get(f"{prefix}time", np.empty(0)) for own in series]
    names = {run.result.facts.get("time_name") or "time" for run in drawn}
    if len(names) == 1 and len({own.dtype.kind == "M" for own in times}) == 1:
        known = [own[np.isfinite(own)] if own.dtype.kind in "Mfiu" else own[:0] for own in times]
        # A logger's clock may be coarser than its rows.
        if all(len(t) and t[-1] > t[0] and (t[1:] >= t[:-1]).all() for t in known):
            return Axis(names.pop()), f"{prefix}time"
    return Axis("step"), f"{prefix}step"
