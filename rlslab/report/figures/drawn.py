"""Which of a scenario's runs are drawn, in which colour, and against which time."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from rlslab.ranking.ranking import Entry, Ranking
from rlslab.report.figures.shapes import PALETTE, Axis, Figure, Series, Style
from rlslab.result import Result, RunSpec
from rlslab.result_types import Curve, Diagnostic, Intervals, OverTime, PluginCurve, evenly
from rlslab.runtime.trace import Trace

TRACE_POINTS = 2000

D = TypeVar("D", bound=Diagnostic)


@dataclass(frozen=True)
class Drawn:
    """A run as figures show it."""

    name: str
    colour: str
    result: Result = field(compare=False)

    def series(
        self, x: np.ndarray, y: np.ndarray, style: Style = "solid", reach: np.ndarray | None = None
    ) -> Series:
        """With a band that reaches so far each way."""
        band = None if reach is None else (y - reach, y + reach)
        return Series(x, y, self.name, self.colour, style, band)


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


def drawn_trace(trace: Trace) -> Drawn:
    """An estimator's trace, as if it were a run on measured data."""
    times = None if trace.index is None else _times(trace.index)
    innovation = np.sqrt((abs(trace.innovation.reshape(len(trace), -1)) ** 2).mean(axis=1))
    curves: dict[Curve | PluginCurve, np.ndarray | None] = {
        "step": trace.step,
        "time": times,
        "theta": trace.theta,
        "stderr": trace.stderr,
        "trace_p": trace.trace_p,
        "prediction_error": innovation,
        "gain_norm": trace.gain_norm,
        **{PluginCurve(name): values for name, values in trace.signals.items()},
    }
    result = Result(RunSpec(), measured=True, trials=1, names=list(trace.names))
    rows = evenly(len(trace), TRACE_POINTS)
    result.curves = {key: values[rows] for key, values in curves.items() if values is not None}
    time_name = str(getattr(trace.index, "name", None) or "index")
    result.facts = {"time_name": time_name, "signals": list(trace.signals)}
    if trace.low is not None and trace.high is not None:
        with np.errstate(invalid="ignore"):
            y = (trace.low + trace.high) / 2 + trace.innovation
        intervals = Intervals(y, trace.low, trace.high, step=trace.step, time=times)
        result.diagnostics = intervals.to_plot()
    return Drawn("", PALETTE[0], result)


def _times(index: Any) -> np.ndarray:
    """Periods, and dates in a time zone, would become objects, which no axis takes."""
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    return np.asarray(index.tz_localize(None) if getattr(index, "tz", None) else index)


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
    return [*entries[:2], *(entries[2 + i] for i in evenly(len(entries) - 2, len(PALETTE) - 2))]


def behind(entry: Entry) -> float:
    """Puts runs of several scenarios in order, by how far each is from the best of its own."""
    gap = entry.ratio if entry.difference is None else 1 + abs(entry.difference)
    return gap if entry.is_clean and gap is not None else math.inf


def subject(rankings: Sequence[Ranking]) -> str:
    """What a figure's title calls the scores."""
    headings = [ranking.info.heading for ranking in rankings if ranking.info.per_trial]
    return headings[0][:1].upper() + headings[0][1:] if headings else "Error"


def few(drawn: Sequence[Drawn], count: int = 4) -> list[Drawn]:
    """For crowded figures: the best run, the worst, and an even spread between them."""
    return [drawn[place] for place in evenly(len(drawn), count)]


def having(drawn: Sequence[Drawn], kind: type[D], count: int = 4) -> dict[Drawn, D]:
    """A `few` of the runs that have this diagnostic, each with its own."""
    found = {run: own for run in drawn if (own := kind.of(run.result.diagnostics))}
    return {run: found[run] for run in few(list(found), count)}


def time_axis(rows: Mapping[Drawn, OverTime]) -> tuple[Axis, dict[Drawn, np.ndarray]]:
    """The x axis, and each run's values on it: the data's own time where that runs forward."""
    times = {run: own.time for run, own in rows.items() if own.time is not None}
    names = {run.result.facts.get("time_name") or "time" for run in rows}
    is_shared = len(names) == len({own.dtype.kind == "M" for own in times.values()}) == 1
    if is_shared and len(times) == len(rows) and all(map(_runs_forward, times.values())):
        return Axis(names.pop()), times
    return Axis("step"), {run: own.step for run, own in rows.items()}


def _runs_forward(times: np.ndarray) -> bool:
    """Some may be equal, since a logger's clock may be coarser than its rows."""
    known = times[np.isfinite(times)] if times.dtype.kind in "Mfiu" else times[:0]
    return bool(len(known) and known[-1] > known[0] and (known[1:] >= known[:-1]).all())
