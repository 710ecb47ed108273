"""Figures with a row for each contender or scenario: errors against the best one's, and costs."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import median

import numpy as np

from rlslab import text
from rlslab.ranking.baseline import names_of
from rlslab.ranking.league import LARGEST_RATIO, Standing
from rlslab.ranking.ranking import Ranking
from rlslab.ranking.scenarios import family
from rlslab.report.figures.drawn import absent_from, behind, colours_for, flagged, subject
from rlslab.report.figures.shapes import (
    INK,
    PALETTE,
    Axis,
    Figure,
    Panel,
    Series,
    category_axis,
    drawable,
    figure_of,
    side_by_side,
    spans_decades,
)

MOST_ROWS = 16


def ranking_figures(ranking: Ranking, colours: dict[str, str]) -> list[Figure]:
    """`colours` has those of the runs that the scenario's other figures draw."""
    level, show = (0, text.number) if ranking.by_difference else (1, text.ratio)
    series, reached = [], []
    names: list[str] = []
    for entry in ranking.entries[:MOST_ROWS]:
        if (gap := entry.difference if ranking.by_difference else entry.ratio) is None:
            continue
        name, ends = flagged(entry), entry.interval
        whiskers = (np.array(ends[:1]), np.array(ends[1:])) if ends else None
        said = f"{name}: {show(gap)}" + (f" ({text.interval(ends)})" if ends else "")
        x, y, colour = np.array([gap]), np.array([len(names)]), colours.get(name, INK)
        series.append(Series(x, y, "", colour, "points", None, whiskers, [said]))
        names.append(name)
        reached += [gap, *(ends or ())]
    if len(names) < 2:
        return []
    axis = Axis(ranking.info.score_heading + _against_best([ranking]), spans_decades(reached))
    rows = category_axis("", names, MOST_ROWS, downward=True)
    caption = ranking.basis
    if any(one.whiskers for one in series):
        caption += f" A 95% interval that crosses {level} shows no clear difference."
    panel = Panel(axis, rows, series, rules=[("x", level)])
    return figure_of("ranking", f"{subject([ranking])} against the best", caption, [panel])


def _against_best(rankings: Sequence[Ranking]) -> str:
    words = {ranking.info.best_word for ranking in rankings}
    sign = "−" if any(ranking.by_difference for ranking in rankings) else "÷"
    return f" {sign} the {words.pop() if len(words) == 1 else 'best'}"


def scenario_figures(
    rankings: Sequence[Ranking], standings: Sequence[Standing], preferred: dict[str, str]
) -> list[Figure]:
    """Across the scenarios: each contender's errors or, of too many contenders, their ratios."""
    if len(rankings) < 2:
        return []
    if len(standings) > len(PALETTE):
        return _league_figures(standings, subject(rankings))
    shown = rankings[:MOST_ROWS]
    by_rank = sorted((e for ranking in shown for e in ranking.entries), key=behind)
    best = list(dict.fromkeys(entry.label for entry in by_rank))[: len(PALETTE)]
    labels = dict.fromkeys(entry.label for ranking in shown for entry in ranking.entries)
    colours = colours_for([label for label in labels if label in best], preferred)
    series = []
    for place, (label, colour) in enumerate(colours.items()):
        found = [(i, e) for i, r in enumerate(shown) for e in r.entries if e.label == label]
        errors = np.array([e.score if e.is_clean else math.nan for _, e in found])
        rows = np.array([row for row, _ in found]) + side_by_side(place, len(colours))
        texts = [text.number(error) for error in errors.tolist()]
        series.append(Series(errors, rows, label, colour, "points", texts=texts))
    yardsticks = {
        "Cramér–Rao bound": np.array([_bound(ranking) for ranking in shown]),
        names_of(r.baseline for r in shown): np.array([r.baseline_error for r in shown], float),
    }
    for name, errors in yardsticks.items():
        if np.isfinite(errors).any():
            series.append(Series(errors, np.arange(len(shown)), name, style="marks"))
    measure = text.listed(list(dict.fromkeys(ranking.info.score_heading for ranking in shown)))
    if all(ranking.measured for ranking in shown):
        # Each series has its own units.
        first = np.array([ranking.entries[0].score for ranking in shown], dtype=float)
        compare = np.subtract if any(ranking.by_difference for ranking in shown) else np.divide
        with np.errstate(all="ignore"):
            series = [replace(s, x=compare(s.x, first[s.y.round().astype(int)])) for s in series]
        measure += _against_best(shown)
    x = Axis(measure, spans_decades(np.concatenate([one.x for one in series]), factor=5))
    y = category_axis("", [ranking.scenario for ranking in shown], MOST_ROWS, downward=True)
    drawn = {
        (shown[round(row)].scenario, one.name)
        for one in series
        for row in one.y[np.isfinite(drawable(one.x, x.log))]
    }
    title, absent = f"{subject(shown)} by scenario", absent_from(rankings, drawn)
    return figure_of("error-by-scenario", title, "", [Panel(x, y, series)], absent)


def _bound(ranking: Ranking) -> float:
    facts = (entry.record.result.facts for entry in ranking.entries)
    bounds = (own["bound"].get(ranking.metric, math.nan) for own in facts if "bound" in own)
    return next(bounds, math.nan)


def _league_figures(standings: Sequence[Standing], measure: str) -> list[Figure]:
    shown = standings[: 2 * MOST_ROWS]
    each = [(row, *pair) for row, one in enumerate(shown) for pair in one.ratios.items()]
    rows, scenarios, ratios = zip(*each, strict=True)
    texts = [f"{name}: {text.ratio(ratio)}" for name, ratio in zip(scenarios, ratios, strict=True)]
    capped = np.minimum(ratios, LARGEST_RATIO)
    typical = np.array([one.typical_ratio for one in shown])
    series = [
        Series(capped, np.array(rows), "one scenario", PALETTE[0], "marks", texts=texts),
        Series(typical, np.arange(len(shown)), "typical", PALETTE[1], "points"),
    ]
    x = Axis(f"{measure[:1].lower()}{measure[1:]} ÷ the lowest", log=True)
    y = category_axis("", [one.label for one in shown], len(shown), downward=True)
    caption = f"Ratios above {LARGEST_RATIO}, and runs that diverged or failed, are drawn at that."
    title, absent = "Each contender across the scenarios", standings[len(shown) :]
    panels = [Panel(x, y, series)]
    return figure_of("error-by-contender", title, caption, panels, [one.label for one in absent])


def cost_figures(rankings: Sequence[Ranking]) -> list[Figure]:
    by_label = len({entry.label for r in rankings for entry in r.entries}) <= MOST_ROWS
    timings, runs = defaultdict(list), defaultdict(list)
    for scenario, entry in ((r.scenario, entry) for r in rankings for entry in r.entries):
        result = entry.record.result
        if result.seconds_per_sample:
            name = entry.label if by_label else family(entry.record)
            timings[name].append(result.seconds_per_sample)
            runs[name].append((scenario, entry.label))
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
    absent = absent_from(rankings, {run for name in names for run in runs[name]})
    return figure_of("cost-per-sample", "Cost per sample", caption, [panel], absent)
