"""The error against two swept settings, or against one and the estimator."""

import numpy as np

from rlslab import text
from rlslab.ranking import naming
from rlslab.ranking.criteria import WORDS
from rlslab.report.figures.points import Point, Space, groups_of, without
from rlslab.report.figures.scales import scale_for
from rlslab.report.figures.shapes import (
    MOST_PANELS,
    Figure,
    Heat,
    Panel,
    category_axis,
    figure_of,
)
from rlslab.report.figures.swept import adapted_settings, line_names, panel_titles

MOST_ROWS = 20

Cells = dict[tuple[str, str], Point]
"""By column and row."""


def heat_figures(space: Space) -> list[Figure]:
    if not space.curves:
        return []
    across, down, *_ = *space.curves, "estimator"
    grids = _by_contender(space, across) if down == "estimator" else _by_two(space, across, down)
    shown = dict(list(grids.items())[:MOST_PANELS])
    points = [point for cells in shown.values() for point in cells.values()]
    errors = [point.error for point in points if point.error > 0]
    if not errors:
        return []
    limits = min(errors), max(errors)
    panels = [_heat_panel(cells, title, across, down, limits) for title, cells in shown.items()]
    error = text.listed(sorted({WORDS[point.ranking.metric] for point in points}))
    caption = f"The {error} of each run. Yellow is best. "
    if not all(across in point.settings for point in points):
        caption += "A contender without this setting has one run for its whole row. "
    if any(panel.heat and np.isnan(panel.heat.values).any() for panel in panels):
        caption += "A cell without colour has no run that finished. "
    caption += adapted_settings([point for point in points if down not in point.adapted], across)
    name = text.file_name(f"heat map of error by {across} and {down}")
    absent = space.absent(point for point in points if point.error >= 0)
    return figure_of(name, f"Error against {across} and {down}", caption, panels, absent)


def _by_contender(space: Space, key: str) -> dict[str, Cells]:
    """By title. Each line of the figure of the error against `key` becomes a row."""
    panels = space.curves[key]
    names = line_names([line for panel in panels for line in panel], key)
    best = list(names)[:MOST_ROWS]
    grids = {}
    for title, lines in zip(panel_titles(panels, key), panels, strict=True):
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
    return dict(zip(naming.distinct(titles), (cells for _, cells in grids), strict=True))


def _heat_panel(
    cells: Cells, title: str, across: str, down: str, limits: tuple[float, float]
) -> Panel:
    columns, rows = (
        {value: i for i, value in enumerate(scale_for(key, values).positions)}
        for key, values in zip((across, down), zip(*cells, strict=True), strict=True)
    )
    errors = np.full((len(rows), len(columns)), np.nan)
    texts = [[""] * len(columns) for _ in rows]
    for (column, row), point in cells.items():
        errors[rows[row], columns[column]] = point.error
        status = point.entry.record.result.status
        said = text.number(point.error) if status == "finished" else status
        texts[rows[row]][columns[column]] = said
    x = category_axis(across, list(columns), most=10)
    y = category_axis(down, list(rows), MOST_ROWS, downward=True)
    return Panel(x, y, title=title, heat=Heat(errors, texts, limits, WORDS[point.ranking.metric]))
