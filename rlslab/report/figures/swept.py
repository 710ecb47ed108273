"""The error, and where it matters the cost, against each swept setting."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from rlslab.report import naming, text
from rlslab.report.criteria import WORDS
from rlslab.report.figures.drawn import colours_for
from rlslab.report.figures.points import Point, Space, without
from rlslab.report.figures.scales import Scale, scale_for
from rlslab.report.figures.shapes import (
    MOST_PANELS,
    PALETTE,
    Axis,
    Figure,
    Panel,
    Series,
    figure_of,
    side_by_side,
    spans_decades,
)

MOST_SETTINGS = 8
MOST_LEVELS = 3
# A smaller change in cost may be no more than the machine's load.
COST_FACTOR = 3

Line = list[Point]


class Swept:
    """The lines along one setting: a panel for each kind of data, a colour for each contender."""

    def __init__(self, space: Space, key: str, preferred: dict[str, str]) -> None:
        self.key, curves = key, space.curves[key]
        # Runs without the setting are level lines: they are what tuning it has to beat.
        scenarios = {curve[0].ranking.scenario for curve in curves if key in curve[0].contender}
        untuned = (point for point in space.points if key not in point.settings)
        lines = curves + [[point] for point in untuned if point.ranking.scenario in scenarios]
        by_data = naming.grouped(without(line[0].data, key) for line in lines)
        self.scenarios = len(by_data)
        self.panels = [[lines[i] for i in positions] for positions in by_data[:MOST_PANELS]]
        self.lines = [line for panel in self.panels for line in panel]
        self.names = _line_names(self.lines, key)
        tuned = {without(curve[0].contender, key) for curve in curves}
        drawn = [name for contender, name in self.names.items() if contender in tuned]
        drawn += [name for contender, name in self.names.items() if contender not in tuned][
            :MOST_LEVELS
        ]
        self.colours = colours_for(drawn[: len(PALETTE)], preferred)

    def error_figures(self) -> list[Figure]:
        panels = self._panels(is_cost=False)
        remarks = {
            "The vertical line is the best λ in theory. ": any(panel.rules for panel in panels),
            "A gap is a run that diverged or failed. ": any(
                math.isnan(point.error) for line in self.lines for point in line
            ),
        }
        title = f"Error against {self.key}"
        return figure_of(text.file_name(title), title, self._caption(remarks), panels)

    def cost_figures(self) -> list[Figure]:
        costs = ([point.nanoseconds for point in line] for line in self.lines)
        if not any(spans_decades(line, COST_FACTOR) for line in costs):
            return []
        title, panels = f"Cost against {self.key}", self._panels(is_cost=True)
        return figure_of(text.file_name(title), title, self._caption({}), panels)

    def _caption(self, remarks: dict[str, bool]) -> str:
        drawn, contenders, panels = len(self.colours), len(self.names), len(self.panels)
        has_levels = any(self.key not in line[0].settings for line in self.lines)
        remarks = remarks | {
            "A dotted line is a contender without this setting. ": has_levels,
            f"The best {drawn} of {contenders} contenders are drawn. ": drawn < contenders,
            f"The first {panels} of {self.scenarios} scenarios.": panels < self.scenarios,
        }
        return "".join(remark for remark, applies in remarks.items() if applies)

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
        scale = scale_for(
            key, [p.settings[key] for line in lines for p in line if key in p.settings]
        )
        series = [one for line in lines for one in self._series(line, scale, is_cost)]
        measure = "nanoseconds for one sample" if is_cost else WORDS[lines[0][0].ranking.metric]
        panel = Panel(scale.axis, Axis(measure), series, title)
        best = next(filter(None, (line[0].theory.get("best_lambda") for line in lines)), None)
        position = scale.place(best) if key == "lambda" and best and not is_cost else None
        return panel if position is None else replace(panel, rules=[("x", position)])

    def _series(self, line: Line, scale: Scale, is_cost: bool) -> list[Series]:
        key, name = self.key, self.names[without(line[0].contender, self.key)]
        if name not in self.colours:
            return []
        line = sorted(line, key=lambda point: scale.positions.get(point.settings.get(key, ""), 0))
        y = np.array([point.nanoseconds if is_cost else point.error for point in line])
        if key not in line[0].settings:
            ends = np.array([min(scale.positions.values()), max(scale.positions.values())])
            return [Series(ends, y.repeat(2), name, self.colours[name], "dotted")]
        x = np.array([scale.positions[point.settings[key]] for point in line])
        texts = [f"{key}={p.settings[key]}: {text.number(v)}" for p, v in zip(line, y, strict=True)]
        if not scale.is_ordered:
            beside = side_by_side(list(self.colours).index(name), len(self.colours))
            return [Series(x + beside, y, name, self.colours[name], "points", texts=texts)]
        series = [Series(x, y, name, self.colours[name], "joined", texts=texts)]
        theory = np.array([point.theory.get("param_error") for point in line], dtype=float)
        if np.isfinite(theory).sum() > 1 and not is_cost:
            series.append(Series(x, theory, "theory", style="dashed"))
        return series


def _line_names(lines: list[Line], key: str) -> dict[Hashable, str]:
    """A name for each contender but for `key`; the one that comes nearest to winning first."""

    def nearest(line: Line) -> float:
        return min(p.entry.ratio or math.inf if p.entry.is_clean else math.inf for p in line)

    firsts: dict[Hashable, Line] = {}
    for line in sorted(lines, key=nearest):
        firsts.setdefault(without(line[0].contender, key), line)
    chosen = list(firsts.values())
    stems = [
        _shared([p.entry.record.label for p in line]) or line[0].contender["estimator"]
        for line in chosen
    ]
    return dict(zip(firsts, _told_apart(stems, [c[0].contender for c in chosen], key), strict=True))


def _panel_titles(panels: list[list[Line]], key: str) -> list[str]:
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
