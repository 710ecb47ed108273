"""The figure of a run's prediction intervals."""

from collections.abc import Sequence

import numpy as np

from rlslab.report.figures.drawn import Drawn, few, time_axis
from rlslab.report.figures.shapes import INK, Figure, Panel, Series, figure_of, settled_axis

MOST_RUNS = 2


def interval_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    runs = few([run for run in drawn if "interval_step" in run.result.diagnostics], MOST_RUNS)
    panels = [panel for run in runs for panel in _panels(run, named=len(drawn) > 1)]
    caption = (
        "Each interval comes from the rows before it. On the left are the last rows with their "
        "predictions. On the right are the errors of rows from the whole record, within the "
        "intervals' half-widths."
    )
    return figure_of("intervals", "Prediction intervals", caption, panels)


def _panels(run: Drawn, named: bool) -> list[Panel]:
    found = run.result.diagnostics

    def panel(prefix: str, title: str, measure: str, is_centred: bool) -> Panel:
        axis, key = time_axis([run], f"{prefix}_")
        x, (y, low, high) = (
            found[key],
            (found[f"{prefix}_{k}"] for k in ("measured", "low", "high")),
        )
        low, high = (np.where(np.isfinite(end), end, np.nan) for end in (low, high))
        if is_centred:
            y, low, high = (values - (low + high) / 2 for values in (y, low, high))
        series = [
            Series(x, (low + high) / 2, run.name, run.colour, band=(low, high)),
            Series(x, y, "measured", INK, "dots"),
        ]
        title += f": {run.name}" * named
        return Panel(axis, settled_axis(measure, series, log=False), series, title)

    return [
        panel("last_interval", "Last rows", run.result.facts.get("output", "y"), False),
        panel("interval", "Whole record", "error", True),
    ]
