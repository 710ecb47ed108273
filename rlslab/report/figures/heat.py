"""The error against two swept settings, or against one and the estimator."""

from collections.abc import Hashable

import numpy as np

from rlslab.report import naming, text
from rlslab.report.criteria import WORDS
from rlslab.report.figures.points import Point, Space, groups_of
from rlslab.report.figures.scales import scale_for
from rlslab.report.figures.shapes import (
    MOST_PANELS,
    Figure,
    Heat,
    Panel,
    category_axis,
    figure_of,
)
from rlslab.report.scenarios import family


def heat_figures(space: Space) -> list[Figure]:
    if not space.curves:
        return []
    across, down, *_ = *space.curves, "estimator"
    having = [point for point in space.points if {across, down} <= point.settings.keys()]

    others = naming.differing(point.settings for point in having)
    if down == "estimator":
        # The settings that go with an estimator cannot be held equal across estimators.
        same = groups_of(having, [point.contender["estimator"] for point in having])
        swept = {key for group in same for key in naming.differing(p.settings for p in group)}
        others = [key for key in others if key in swept and not key.startswith("estimator.")]

    def rest(point: Point) -> Hashable:
        return tuple(point.settings.get(key) for key in others if key not in (across, down))

    grids = [g for g in groups_of(having, list(map(rest, having))) if _is_grid(g, across, down)]
    shown = grids[:MOST_PANELS]
    errors = [point.error for grid in shown for point in grid if point.error > 0]
    if not errors:
        return []
    keys = set(naming.differing(grid[0].settings for grid in grids)) & set(others) - {across, down}
    panels = [_heat_panel(grid, across, down, keys, (min(errors), max(errors))) for grid in shown]
    error = text.listed(sorted({WORDS[grid[0].ranking.metric] for grid in shown}))
    caption = f"The {error} of each run. Yellow is best."
    if any(panel.heat and np.isnan(panel.heat.values).any() for panel in panels):
        caption += " A cell without colour has no run that finished."
    if len(shown) < len(grids):
        caption += f" {len(shown)} of {len(grids)} combinations of the other settings are drawn."
    name = text.file_name(f"heat map of error by {across} and {down}")
    return figure_of(name, f"Error against {across} and {down}", caption, panels)


def _value(point: Point, key: str) -> str:
    """A study's labels tell apart contenders that use the same estimator."""
    return family(point.entry.record) if key == "estimator" else point.settings[key]


def _is_grid(points: list[Point], across: str, down: str) -> bool:
    cells = {(_value(point, across), _value(point, down)) for point in points}
    columns, rows = (len(set(values)) for values in zip(*cells, strict=True))
    return min(columns, rows) > 1 and len(points) == len(cells) > 0.7 * columns * rows


def _heat_panel(
    grid: list[Point], across: str, down: str, keys: set[str], limits: tuple[float, float]
) -> Panel:
    columns, rows = (
        {value: i for i, value in enumerate(scale_for(k, [_value(p, k) for p in grid]).positions)}
        for k in (across, down)
    )
    values = np.full((len(rows), len(columns)), np.nan)
    texts = [[""] * len(columns) for _ in rows]
    for point in grid:
        row, column = rows[_value(point, down)], columns[_value(point, across)]
        values[row, column] = point.error
        status = point.entry.record.result.status
        texts[row][column] = text.number(point.error) if status == "finished" else status
    x = category_axis(across, list(columns), most=10)
    y = category_axis(down, list(rows), most=20, downward=True)
    first = grid[0]
    if all(point.ranking is first.ranking for point in grid):
        title = naming.described(first.ranking.scenario, first.contender, keys)
    else:
        title = naming.described("", first.settings, keys).strip()
    return Panel(x, y, title=title, heat=Heat(values, texts, limits, WORDS[first.ranking.metric]))
