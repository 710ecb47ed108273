"""The error, and where it matters the cost, against each swept setting."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from rlslab import text
from rlslab.ranking import naming
from rlslab.ranking.criteria import WORDS
from rlslab.ranking.league import ratio_of
from rlslab.report.figures.drawn import colours_for
from rlslab.report.figures.points import Line, Point, Space, is_swept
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
LEAST_RIVALS = 3
# A smaller change in cost may be no more than the machine's load.
COST_FACTOR = 3


class Swept:
    """The lines along one setting: a panel for each kind of data, a colour for each contender."""

    def __init__(self, space: Space, key: str, preferred: dict[str, str]) -> None:
        self.space, self.key, self.panels = space, key, space.curves[key][:MOST_PANELS]
        lines = [line for panel in self.panels for line in panel]
        self.names = line_names(lines, key)
        # Of too many, those that show the setting's effect come first, and the best of the rest.
        tuned = {line.contender for line in lines if is_swept(line.points, key)}
        best = [contender for contender in self.names if contender not in tuned][:LEAST_RIVALS]
        first = [contender for contender in self.names if contender in tuned]
        chosen = list(dict.fromkeys([*first[: len(PALETTE) - len(best)], *best, *self.names]))
        self.colours = colours_for([self.names[one] for one in chosen[: len(PALETTE)]], preferred)
        self.lines = [line for line in lines if self.names[line.contender] in self.colours]
        self.points = [point for line in self.lines for point in line.points]

    def error_figures(self) -> list[Figure]:
        panels, title = self._panels(is_cost=False), f"Error against {self.key}"
        caption = self._caption
        if any(panel.rules for panel in panels):
            caption = f"The vertical line is the best λ in theory. {caption}"
        absent = self.space.absent(point for point in self.points if point.error >= 0)
        return figure_of(text.file_name(title), title, caption, panels, absent)

    def cost_figures(self) -> list[Figure]:
        costs = ([point.nanoseconds for point in line.points] for line in self.lines)
        if not any(spans_decades(line, COST_FACTOR) for line in costs):
            return []
        title, panels = f"Cost against {self.key}", self._panels(is_cost=True)
        absent = self.space.absent(point for point in self.points if point.nanoseconds > 0)
        return figure_of(text.file_name(title), title, self._caption, panels, absent)

    @property
    def _caption(self) -> str:
        caption = adapted_settings(self.points, self.key)
        if any(self.key not in point.settings for point in self.points):
            caption += "A dotted line is a contender without this setting. "
        return caption

    def _panels(self, is_cost: bool) -> list[Panel]:
        titled = zip(self.panels, panel_titles(self.panels, self.key), strict=True)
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
        measure = "nanoseconds for one sample" if is_cost else WORDS[points[0].ranking.metric]
        panel = Panel(scale.axis, Axis(measure), series, title)
        best = next(filter(None, (point.theory.get("best_lambda") for point in points)), None)
        position = scale.place(best) if key == "lambda" and best and not is_cost else None
        return panel if position is None else replace(panel, rules=[("x", position)])

    def _series(self, runs: Line, scale: Scale, is_cost: bool) -> list[Series]:
        key, name = self.key, self.names[runs.contender]
        if name not in self.colours:
            return []
        line = sorted(runs.points, key=lambda p: scale.positions.get(p.settings.get(key, ""), 0))
        y = np.array([point.nanoseconds if is_cost else point.error for point in line])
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


def adapted_settings(points: Sequence[Point], swept: str) -> str:
    """A sentence for a caption, if a contender is not quite the same in all its runs."""
    own = dict.fromkeys((p.family, key) for p in points for key in p.adapted if key != swept)
    whose = text.listed([f"{name} has its own {key}" for name, key in own])
    return f"In each scenario, {whose}. " if own else ""


def line_names(lines: list[Line], key: str) -> dict[Hashable, str]:
    """A name for each contender but for `key`; the one that comes nearest to winning first."""
    runs: dict[Hashable, list[Point]] = defaultdict(list)
    for line in lines:
        runs[line.contender] += line.points
    order = sorted(runs, key=lambda contender: min(ratio_of(p.entry) for p in runs[contender]))
    stems = [text.listed(list(dict.fromkeys(p.family for p in runs[one]))) for one in order]
    firsts = [runs[contender][0] for contender in order]
    settings = [{k: v for k, v in p.contender.items() if k not in p.adapted} for p in firsts]
    return dict(zip(order, _told_apart(stems, settings, key), strict=True))


def panel_titles(panels: list[list[Line]], key: str) -> list[str]:
    firsts = [panel[0].points[0] for panel in panels]
    stems = [
        _shared([p.ranking.scenario for line in panel for p in line.points])
        or first.entry.record.scenario
        or first.data["data"]
        for panel, first in zip(panels, firsts, strict=True)
    ]
    return _told_apart(stems, [first.data for first in firsts], key)


def _shared(names: Sequence[str | None]) -> str | None:
    return names[0] if len(set(names)) == 1 else None


def _told_apart(stems: list[str], settings: list[dict[str, str]], swept: str) -> list[str]:
    names = list(stems)
    for positions in naming.grouped(stems):
        keys = set(naming.differing(settings[i] for i in positions)) - {swept}
        for i in positions:
            names[i] = naming.described(stems[i], settings[i], keys)
    return naming.distinct(names)
