"""The error against each swept setting, and against two at once as a heat map."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rlslab.report import naming, text
from rlslab.report.figures.cast import colours_for
from rlslab.report.figures.scales import Scale, scale_for
from rlslab.report.figures.shapes import (
    PALETTE,
    Axis,
    Figure,
    Heat,
    Panel,
    Series,
    category_axis,
    figure_of,
    spans_decades,
)
from rlslab.report.ranking import METRIC_WORDS, Entry, Ranking

MOST_SETTINGS = 8
MOST_PANELS = 6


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
    def theory(self) -> dict[str, float | None]:
        return self.entry.record.result.facts.get("theory", {})


def swept_figures(rankings: Sequence[Ranking], colours: dict[str, str]) -> list[Figure]:
    points = [_point(entry, ranking) for ranking in rankings for entry in ranking.entries]
    curves = {key: _curves(points, key) for key in naming.differing(p.settings for p in points)}
    keys = [key for key in curves if curves[key] and key not in ("data", "estimator")]
    keys.sort(key=lambda key: -len({p.settings.get(key) for p in points}))
    figures = [
        figure
        for number, key in enumerate(keys[:MOST_SETTINGS], start=1)
        for figure in _line_figures(points, curves[key], key, f"setting-{number}", colours)
    ]
    pair = [*keys, "estimator"][:2]
    return figures + (_heat_figures(points, *pair) if len(pair) == 2 else [])


def _point(entry: Entry, ranking: Ranking) -> Point:
    def spell(settings: Mapping[str, Any]) -> dict[str, str]:
        return {key: naming.spelled(value) for key, value in settings.items()}

    spec = entry.record.result.spec
    contender = spell({"estimator": spec.estimator, **entry.settings})
    return Point(entry, ranking, contender, spell({"data": spec.data, **ranking.settings}))


def _without(settings: dict[str, str], *keys: str) -> Hashable:
    return frozenset(item for item in settings.items() if item[0] not in keys)


def _groups(points: Sequence[Point], keys: list[Hashable]) -> list[list[Point]]:
    return [[points[i] for i in positions] for positions in naming.grouped(keys)]


def _curves(points: Sequence[Point], key: str) -> list[list[Point]]:
    """The sets of runs that differ in `key` alone."""
    having = [point for point in points if key in point.settings]
    groups = _groups(having, [_without(point.settings, key) for point in having])
    return [group for group in groups if len({point.settings[key] for point in group}) > 1]


def _line_figures(
    points: list[Point], curves: list[list[Point]], key: str, name: str, preferred: dict[str, str]
) -> list[Figure]:
    # Runs without the setting are level lines: they are what tuning it has to beat.
    scenarios = {curve[0].ranking.scenario for curve in curves if key in curve[0].contender}
    levels = [[p] for p in points if key not in p.settings and p.ranking.scenario in scenarios]
    lines = curves + levels
    by_data = naming.grouped(_without(line[0].data, key) for line in lines)
    panels = [[lines[i] for i in positions] for positions in by_data[:MOST_PANELS]]
    names = _line_names([line for panel in panels for line in panel], key)
    colours = colours_for(list(names.values())[: len(PALETTE)], preferred)
    drawn = []
    for panel, title in zip(panels, _panel_titles(panels, key), strict=True):
        scale = scale_for(
            key, [p.settings[key] for line in panel for p in line if key in p.settings]
        )
        series = []
        for line in panel:
            label = names[_without(line[0].contender, key)]
            if label in colours:
                series += _line(line, key, scale, label, colours[label])
        is_wide = spans_decades([y for one in series for y in one.y], factor=5)
        y = Axis(METRIC_WORDS[panel[0][0].ranking.metric], is_wide)
        shown = Panel(scale.axis, y, series, title)
        best = next(filter(None, (line[0].theory.get("best_lambda") for line in panel)), None)
        position = scale.place(best) if key == "lambda" and best else None
        drawn.append(shown if position is None else replace(shown, rules=[("x", position)]))
    remarks = {
        "The vertical line is the best λ in theory.": any(panel.rules for panel in drawn),
        "A dotted line is a contender without this setting.": any(
            one.style == "dotted" for panel in drawn for one in panel.series
        ),
        "A gap is a run that diverged or failed.": any(
            math.isnan(point.error) for panel in panels for line in panel for point in line
        ),
        f"The best {len(colours)} of {len(names)} contenders are drawn.": len(colours) < len(names),
        f"The first {len(panels)} of {len(by_data)} scenarios.": len(panels) < len(by_data),
    }
    caption = " ".join(remark for remark, applies in remarks.items() if applies)
    return figure_of(name, f"Error against {key}", caption, drawn)


def _line(line: list[Point], key: str, scale: Scale, name: str, colour: str) -> list[Series]:
    if key not in line[0].settings:
        ends = np.array([min(scale.positions.values()), max(scale.positions.values())])
        return [Series(ends, np.full(2, line[0].error), name, colour, "dotted")]
    line = sorted(line, key=lambda point: scale.positions[point.settings[key]])
    x = np.array([scale.positions[point.settings[key]] for point in line])
    texts = [f"{key}={point.settings[key]}: {text.number(point.error)}" for point in line]
    measured = Series(x, np.array([p.error for p in line]), name, colour, "joined", texts=texts)
    theory = np.array([point.theory.get("param_error") for point in line], dtype=float)
    has_theory = np.isfinite(theory).sum() > 1
    return [measured, Series(x, theory, "theory", style="dashed")] if has_theory else [measured]


def _line_names(lines: list[list[Point]], key: str) -> dict[Hashable, str]:
    """A name for each contender but for `key`; the one that comes nearest to winning first."""

    def nearest(line: list[Point]) -> float:
        return min(p.entry.ratio or math.inf if p.entry.is_clean else math.inf for p in line)

    firsts: dict[Hashable, list[Point]] = {}
    for line in sorted(lines, key=nearest):
        firsts.setdefault(_without(line[0].contender, key), line)
    chosen = list(firsts.values())
    stems = [
        _shared([p.entry.record.label for p in line]) or line[0].contender["estimator"]
        for line in chosen
    ]
    return dict(zip(firsts, _told_apart(stems, [c[0].contender for c in chosen], key), strict=True))


def _panel_titles(panels: list[list[list[Point]]], key: str) -> list[str]:
    stems = [
        _shared([p.ranking.scenario for line in panel for p in line]) or panel[0][0].data["data"]
        for panel in panels
    ]
    return _told_apart(stems, [panel[0][0].data for panel in panels], key)


def _shared(names: Sequence[str | None]) -> str | None:
    return names[0] if len(set(names)) == 1 else None


def _told_apart(stems: list[str], settings: list[dict[str, str]], swept: str) -> list[str]:
    names = list(stems)
    for positions in naming.grouped(stems):
        keys = set(naming.differing(settings[i] for i in positions)) - {swept}
        for i in positions:
            names[i] = naming.described(stems[i], settings[i], keys)
    return naming.distinct(names)


def _heat_figures(points: list[Point], across: str, down: str) -> list[Figure]:
    having = [point for point in points if {across, down} <= point.settings.keys()]

    def rest(point: Point) -> Hashable:
        # Across estimators, the settings that only some of them have cannot be held equal.
        own = [key for key in point.contender if key.startswith("estimator.")]
        return _without(point.settings, across, down, *(own if down == "estimator" else ()))

    grids = [g for g in _groups(having, list(map(rest, having))) if _is_grid(g, across, down)]
    shown = grids[:MOST_PANELS]
    errors = [point.error for grid in shown for point in grid if point.error > 0]
    if not errors:
        return []
    keys = set(naming.differing(grid[0].settings for grid in grids)) - {across, down}
    if down != "estimator":
        keys = {key for key in keys if all(key in grid[0].settings for grid in grids)}
    panels = [_heat_panel(grid, across, down, keys, (min(errors), max(errors))) for grid in shown]
    error = text.listed(sorted({METRIC_WORDS[grid[0].ranking.metric] for grid in shown}))
    caption = (
        f"The {error}, on a logarithmic scale from {text.number(min(errors))} (yellow) to "
        f"{text.number(max(errors))} (dark blue). A blank cell has no clean run."
    )
    if len(shown) < len(grids):
        caption += f" {len(shown)} of {len(grids)} combinations of the other settings are drawn."
    return figure_of("heat-map", f"Error against {across} and {down}", caption, panels)


def _is_grid(points: list[Point], across: str, down: str) -> bool:
    cells = {(point.settings[across], point.settings[down]) for point in points}
    columns, rows = (len(set(values)) for values in zip(*cells, strict=True))
    return min(columns, rows) > 1 and len(cells) > columns * rows / 2


def _heat_panel(
    grid: list[Point], across: str, down: str, keys: set[str], limits: tuple[float, float]
) -> Panel:
    columns, rows = (
        {value: i for i, value in enumerate(scale_for(k, [p.settings[k] for p in grid]).positions)}
        for k in (across, down)
    )
    values = np.full((len(rows), len(columns)), np.nan)
    texts = [[""] * len(columns) for _ in rows]
    for point in grid:
        row, column = rows[point.settings[down]], columns[point.settings[across]]
        values[row, column] = point.error
        status = point.entry.record.result.status
        texts[row][column] = text.number(point.error) if status == "finished" else status
    x = category_axis(across, list(columns), most=10)
    y = category_axis(down, list(rows), most=20, downward=True)
    title = naming.described("", grid[0].settings, keys).strip()
    return Panel(x, y, title=title, heat=Heat(values, texts, limits))
