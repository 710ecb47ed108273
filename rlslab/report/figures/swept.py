"""The score, and where it matters the cost, against the swept settings: lines and heat maps."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from rlslab import text
from rlslab.ranking import naming
from rlslab.report.figures.drawn import behind, colours_for, subject
from rlslab.report.figures.points import (
    Line,
    Point,
    Scale,
    Space,
    groups_of,
    is_swept,
    scale_for,
    without,
)
from rlslab.report.figures.shapes import (
    MOST_PANELS,
    PALETTE,
    Axis,
    Figure,
    Heat,
    Panel,
    Series,
    category_axis,
    figure_of,
    side_by_side,
    spans_decades,
)

MOST_SETTINGS = 8
MOST_ROWS = 20
LEAST_RIVALS = 3
# A smaller change in cost may be no more than the machine's load.
COST_FACTOR = 3

Cells = dict[tuple[str, str], Point]
"""By column and row."""


class Swept:
    """The lines along one setting: a panel for each kind of data, a colour for each contender."""

    def __init__(self, space: Space, key: str, preferred: dict[str, str]) -> None:
        self.space, self.key, self.panels = space, key, space.curves[key][:MOST_PANELS]
        lines = [line for panel in self.panels for line in panel]
        self.names = _line_names(lines, key)
        # Of too many, those that show the setting's effect come first, and the best of the rest.
        tuned = {line.contender for line in lines if is_swept(line.points, key)}
        best = [contender for contender in self.names if contender not in tuned][:LEAST_RIVALS]
        first = [contender for contender in self.names if contender in tuned]
        chosen = list(dict.fromkeys([*first[: len(PALETTE) - len(best)], *best, *self.names]))
        self.colours = colours_for([self.names[one] for one in chosen[: len(PALETTE)]], preferred)
        self.lines = [line for line in lines if self.names[line.contender] in self.colours]
        self.points = [point for line in self.lines for point in line.points]

    def error_figures(self) -> list[Figure]:
        panels, title = (
            self._panels(is_cost=False),
            f"{subject(self.space.rankings)} against {self.key}",
        )
        caption = self._caption
        if any(panel.rules for panel in panels):
            caption = f"The vertical line is the best λ in theory. {caption}"
        absent = self.space.absent(point for point in self.points if not math.isnan(point.score))
        return figure_of(
            text.file_name(f"error against {self.key}"), title, caption, panels, absent
        )

    def cost_figures(self) -> list[Figure]:
        costs = ([point.nanoseconds for point in line.points] for line in self.lines)
        if not any(spans_decades(line, COST_FACTOR) for line in costs):
            return []
        title, panels = f"Cost against {self.key}", self._panels(is_cost=True)
        absent = self.space.absent(point for point in self.points if point.nanoseconds > 0)
        return figure_of(text.file_name(title), title, self._caption, panels, absent)

    @property
    def _caption(self) -> str:
        caption = _adapted_settings(self.points, self.key)
        if any(self.key not in point.settings for point in self.points):
            caption += "A dotted line is a contender without this setting. "
        return caption

    def _panels(self, is_cost: bool) -> list[Panel]:
        titled = zip(self.panels, _panel_titles(self.panels, self.key), strict=True)
        panels = [self._panel(lines, title, is_cost) for lines, title in titled]
        # One kind of scale for all, so that their shapes can be compared.
        values = [[y for series in panel.series for y in series.y] for panel in panels]
        is_log = any(spans_decades(own, factor=5) for own in values)
        is_log = is_log and not any(y <= 0 for own in values for y in own)
        return [replace(panel, y=replace(panel.y, log=is_log)) for panel in panels]

    def _panel(self, lines: list[Line], title: str, is_cost: bool) -> Panel:
        key = self.key
        points = [point for line in lines for point in line.points]
        scale = scale_for(key, [point.settings[key] for point in points if key in point.settings])
        series = [one for line in lines for one in self._series(line, scale, is_cost)]
        measure = "nanoseconds for one sample" if is_cost else points[0].ranking.info.score_heading
        panel = Panel(scale.axis, Axis(measure), series, title)
        best = next(filter(None, (point.theory.get("best_lambda") for point in points)), None)
        position = scale.place(best) if key == "lambda" and best and not is_cost else None
        return panel if position is None else replace(panel, rules=[("x", position)])

    def _series(self, runs: Line, scale: Scale, is_cost: bool) -> list[Series]:
        key, name = self.key, self.names[runs.contender]
        if name not in self.colours:
            return []
        line = sorted(runs.points, key=lambda p: scale.positions.get(p.settings.get(key, ""), 0))
        y = np.array([point.nanoseconds if is_cost else point.score for point in line])
        if any(key not in point.settings for point in line):
            ends = np.array([min(scale.positions.values()), max(scale.positions.values())])
            return [Series(ends, y[:1].repeat(2), name, self.colours[name], "dotted")]
        x = np.array([scale.positions[point.settings[key]] for point in line])
        texts = [
            naming.described("", point.settings, [key, *point.adapted]) + f": {text.number(value)}"
            for point, value in zip(line, y, strict=True)
        ]
        if not scale.is_ordered:
            beside = side_by_side(list(self.colours).index(name), len(self.colours))
            return [Series(x + beside, y, name, self.colours[name], "points", texts=texts)]
        series = [Series(x, y, name, self.colours[name], "joined", texts=texts)]
        theory = np.array([point.theory.get("param_error") for point in line], dtype=float)
        if np.isfinite(theory).sum() > 1 and not is_cost:
            series.append(Series(x, theory, "theory", style="dashed"))
        return series


def heat_figures(space: Space) -> list[Figure]:
    if not space.curves:
        return []
    across, down, *_ = *space.curves, "estimator"
    grids = _by_contender(space, across) if down == "estimator" else _by_two(space, across, down)
    shown = dict(list(grids.items())[:MOST_PANELS])
    points = [point for cells in shown.values() for point in cells.values()]
    is_log = not any(point.ranking.by_difference for point in points)
    scored = [point for point in points if not math.isnan(point.score)]
    scores = [point.score for point in scored if point.score > 0 or not is_log]
    if not scores:
        return []
    scale = Axis(log=is_log, limits=(min(scores), max(scores)))
    panels = [_heat_panel(cells, title, across, down, scale) for title, cells in shown.items()]
    measure = text.listed(sorted({point.ranking.info.score_heading for point in points}))
    caption = f"The {measure} of each run. Yellow is best. "
    if not all(across in point.settings for point in points):
        caption += "A contender without this setting has one run for its whole row. "
    if any(panel.heat and np.isnan(panel.heat.values).any() for panel in panels):
        caption += "A cell without colour has no run that finished. "
    caption += _adapted_settings([point for point in points if down not in point.adapted], across)
    name = text.file_name(f"heat map of error by {across} and {down}")
    title = f"{subject(space.rankings)} against {across} and {down}"
    return figure_of(name, title, caption, panels, space.absent(scored))


def _by_contender(space: Space, key: str) -> dict[str, Cells]:
    """By title. Each line of the figure of the error against `key` becomes a row."""
    panels = space.curves[key]
    names = _line_names([line for panel in panels for line in panel], key)
    best = list(names)[:MOST_ROWS]
    grids = {}
    for title, lines in zip(_panel_titles(panels, key), panels, strict=True):
        runs = [(names[ln.contender], p) for ln in lines if ln.contender in best for p in ln.points]
        columns = dict.fromkeys(point.settings[key] for _, point in runs if key in point.settings)
        if len(columns) > 1 and len({row for row, point in runs if key in point.settings}) > 1:
            grids[title] = {
                (column, row): point
                for row, point in runs
                for column in ([point.settings[key]] if key in point.settings else columns)
            }
    return grids


def _by_two(space: Space, across: str, down: str) -> dict[str, Cells]:
    """By title: the runs that differ in these two settings alone, where they fill a grid."""
    having = [point for point in space.points if {across, down} <= point.settings.keys()]
    grids = []
    for group in groups_of(having, [without(p.settings, across, down, *p.adapted) for p in having]):
        cells = {(point.settings[across], point.settings[down]): point for point in group}
        columns, rows = (len(set(values)) for values in zip(*cells, strict=True))
        if min(columns, rows) > 1 and len(cells) > 0.7 * columns * rows:
            grids.append((group, cells))
    keys = set(naming.differing(group[0].settings for group, _ in grids)) - {across, down}
    if naming.differing({"estimator": point.contender["estimator"]} for point in space.points):
        keys.add("estimator")
    titles = []
    for (first, *others), _ in grids:
        own = keys.difference(first.adapted)
        if all(point.ranking is first.ranking for point in others):
            titles.append(naming.described(first.ranking.scenario, first.contender, own))
        else:
            titles.append(naming.described("", first.settings, own).strip())
    return dict(zip(text.distinct(titles), (cells for _, cells in grids), strict=True))


def _heat_panel(cells: Cells, title: str, across: str, down: str, scale: Axis) -> Panel:
    """`scale` is that of the colours, which all the panels share."""
    columns, rows = (
        {value: i for i, value in enumerate(scale_for(key, values).positions)}
        for key, values in zip((across, down), zip(*cells, strict=True), strict=True)
    )
    scores = np.full((len(rows), len(columns)), np.nan)
    texts = [[""] * len(columns) for _ in rows]
    for (column, row), point in cells.items():
        scores[rows[row], columns[column]] = point.score
        status = point.entry.record.result.status
        said = text.number(point.score) if status == "finished" else status
        texts[rows[row]][columns[column]] = said
    x = category_axis(across, list(columns), most=10)
    y = category_axis(down, list(rows), MOST_ROWS, downward=True)
    info = point.ranking.info
    best, worst = sorted(scale.limits or (), key=info.loss)
    heat = Heat(scores, texts, info.score_heading, (best, worst), scale.log)
    return Panel(x, y, title=title, heat=heat)


def _adapted_settings(points: Sequence[Point], swept: str) -> str:
    """A sentence for a caption, if a contender is not quite the same in all its runs."""
    own = dict.fromkeys((p.family, key) for p in points for key in p.adapted if key != swept)
    whose = text.listed([f"{name} has its own {key}" for name, key in own])
    return f"In each scenario, {whose}. " if own else ""


def _line_names(lines: list[Line], key: str) -> dict[Hashable, str]:
    """A name for each contender but for `key`; the one that comes nearest to winning first."""
    runs: dict[Hashable, list[Point]] = defaultdict(list)
    for line in lines:
        runs[line.contender] += line.points
    order = sorted(runs, key=lambda contender: min(behind(p.entry) for p in runs[contender]))
    stems = [text.listed(list(dict.fromkeys(p.family for p in runs[one]))) for one in order]
    firsts = [runs[contender][0] for contender in order]
    settings = [{k: v for k, v in p.contender.items() if k not in p.adapted} for p in firsts]
    return dict(zip(order, _told_apart(stems, settings, key), strict=True))


def _panel_titles(panels: list[list[Line]], key: str) -> list[str]:
    firsts = [panel[0].points[0] for panel in panels]
    stems = [
        first.ranking.scenario
        if all(p.ranking is first.ranking for line in panel for p in line.points)
        else first.entry.record.scenario or first.data["data"]
        for panel, first in zip(panels, firsts, strict=True)
    ]
    return _told_apart(stems, [first.data for first in firsts], key)


def _told_apart(stems: list[str], settings: list[dict[str, str]], swept: str) -> list[str]:
    names = list(stems)
    for positions in naming.grouped(stems):
        keys = set(naming.differing(settings[i] for i in positions)) - {swept}
        for i in positions:
            names[i] = naming.described(stems[i], settings[i], keys)
    return text.distinct(names)
