"""Figures with a row for each contender: its error against the best one's, and its cost."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import median

import numpy as np

from rlslab.report import text
from rlslab.report.criteria import WORDS
from rlslab.report.figures.drawn import flagged
from rlslab.report.figures.shapes import (
    INK,
    Axis,
    Figure,
    Panel,
    Series,
    category_axis,
    figure_of,
    spans_decades,
)
from rlslab.report.ranking import Ranking

MOST_ROWS = 16


def ranking_figures(ranking: Ranking, colours: dict[str, str]) -> list[Figure]:
    """`colours` has those of the runs that the scenario's other figures draw."""
    entries = [entry for entry in ranking.entries if entry.ratio is not None][:MOST_ROWS]
    if len(entries) < 2:
        return []
    names, series, reached = [flagged(entry) for entry in entries], [], []
    for row, (entry, name) in enumerate(zip(entries, names, strict=True)):
        ratio = np.array([entry.ratio])
        ends = entry.interval
        whiskers = (np.array(ends[:1]), np.array(ends[1:])) if ends else None
        said = f"{name}: {text.ratio(entry.ratio)}" + (f" ({text.interval(ends)})" if ends else "")
        colour = colours.get(name, INK)
        series.append(Series(ratio, np.array([row]), "", colour, "points", None, whiskers, [said]))
        reached += [*ratio, *(ends or ())]
    x = Axis(f"{WORDS[ranking.metric]} over the best one's", spans_decades(reached))
    panel = Panel(x, category_axis("", names, MOST_ROWS, downward=True), series, rules=[("x", 1)])
    caption = ranking.basis
    if any(entry.interval for entry in entries):
        caption += " A 95% interval that crosses 1 shows no clear difference."
    if len(entries) < len(ranking.entries):
        caption += f" The best {len(entries)} of {len(ranking.entries)} runs are drawn."
    return figure_of("ranking", "Error against the best", caption, [panel])


def cost_figures(rankings: Sequence[Ranking]) -> list[Figure]:
    entries = [entry for ranking in rankings for entry in ranking.entries]
    by_label = len({entry.label for entry in entries}) <= MOST_ROWS
    timings = defaultdict(list)
    for entry in entries:
        result = entry.record.result
        if result.seconds_per_sample:
            name = entry.label if by_label else result.spec.estimator
            timings[name].append(result.seconds_per_sample)
    names = sorted(timings, key=lambda name: median(timings[name]))[: 2 * MOST_ROWS]
    if not names:
        return []
    low, middle, high = (
        1e9 * np.array([pick(timings[name]) for name in names]) for pick in (min, median, max)
    )
    texts = [f"{name}: {text.duration(median(timings[name]))}" for name in names]
    series = Series(middle, np.arange(len(names)), "", INK, "points", None, (low, high), texts)
    is_wide = spans_decades([*low, *high])
    x = Axis("nanoseconds for one sample", is_wide, None if is_wide else (0, 1.1 * high.max()))
    panel = Panel(x, category_axis("", names, len(names), downward=True), [series])
    caption = "The estimator's own time for one step of one trial, compiling aside. "
    if (low < high).any():
        caption += "A point is the median of several runs, and its line their range. "
    caption += "Timings depend on the machine and its load."
    return figure_of("cost", "Cost per sample", caption, [panel])
