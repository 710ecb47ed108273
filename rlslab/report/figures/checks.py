"""Figures that check a run's errors: their correlations, their CUSUM, and their intervals."""

from collections.abc import Sequence

import numpy as np

from rlslab.report.figures.drawn import Drawn, having, time_axis
from rlslab.report.figures.shapes import Axis, Figure, Panel, Series, figure_of, settled_axis
from rlslab.result_types import Autocorrelation, Cusum, InputCorrelation, Intervals, LastIntervals

MOST_INPUTS = 3


def residual_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    run = drawn[0]
    if not (found := InputCorrelation.of(run.result.diagnostics)):
        return []
    panels, lags = [autocorrelation_panel([run])], np.arange(len(found.values))
    for column, name in enumerate(run.result.facts["arx"]["inputs"][:MOST_INPUTS]):
        series = [run.series(lags, found.values[:, column], "joined")]
        panels.append(_against_lag(series, found.band[column], f"Correlation with earlier {name}"))
    caption = (
        "The errors that the model leaves, with 95% limits. Correlation with the input means that "
        "dynamics are missing. Autocorrelation alone means a disturbance that is not white, which "
        "does no harm to an output-error model."
    )
    return figure_of("residuals", "Residual checks", caption, panels)


def autocorrelation_panel(drawn: Sequence[Drawn]) -> Panel:
    series, reach = [], 0.0
    for run, found in having(drawn, Autocorrelation, len(drawn)).items():
        series.append(run.series(np.arange(1, len(found.values) + 1), found.values, "joined"))
        reach = max(reach, found.band.max())
    return _against_lag(series, reach, "Autocorrelation")


def _against_lag(series: list[Series], reach: float, title: str) -> Panel:
    if series:
        ends = np.array([series[0].x[0], max(one.x[-1] for one in series)])
        series = series + [Series(ends, np.full(2, y), style="dotted") for y in (reach, -reach)]
    return Panel(Axis("lag"), Axis(), series, title)


def stability_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    if not (found := having(drawn, Cusum)):
        return []
    axis, x = time_axis(found)
    best, first = next(iter(found.items()))

    def band(*edges: np.ndarray) -> list[Series]:
        return [Series(x[best], edge, "95% band", style="dotted") for edge in edges]

    sums = [run.series(x[run], own.values) for run, own in found.items()]
    squares = [run.series(x[run], own.squares) for run, own in found.items()]
    squares += band(first.squares_low, first.squares_high)
    residuals = [best.series(x[best], first.recursive_residual)]
    panels = [
        Panel(axis, Axis(), residuals, "Recursive residuals"),
        Panel(axis, Axis(), sums + band(first.band, -first.band), "CUSUM"),
        Panel(axis, Axis(), squares, "CUSUM of squares"),
    ]
    caption = (
        "A CUSUM that leaves its band points to a change that the estimator does not follow; a "
        "CUSUM of squares, to noise of changing size. "
        f"The residuals and the bands are those of {best.name}"
        f"{'' if best.result.measured else ', in the first trial'}."
    )
    return figure_of("cusum", "Recursive residuals and CUSUM", caption, panels)


def interval_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    panels = []
    for run, whole in having(drawn, Intervals, 2).items():
        whose = f": {run.name}" if len(drawn) > 1 else ""
        if last := LastIntervals.of(run.result.diagnostics):
            panels.append(_interval_panel(run, last, f"Last rows{whose}", is_centred=False))
        panels.append(_interval_panel(run, whole, f"Whole record{whose}", is_centred=True))
    caption = (
        "Each interval comes from the rows before it. On the left are the last rows with their "
        "predictions. On the right are the errors of rows from the whole record, within the "
        "intervals' half-widths."
    )
    return figure_of("intervals", "Prediction intervals", caption, panels)


def _interval_panel(run: Drawn, found: Intervals, title: str, is_centred: bool) -> Panel:
    axis, x = time_axis({run: found})
    low, high = (np.where(np.isfinite(end), end, np.nan) for end in (found.low, found.high))
    y, measure = found.measured, run.result.facts.get("output", "y")
    if is_centred:
        y, low, high = (values - (low + high) / 2 for values in (y, low, high))
        measure = "error"
    series = [
        Series(x[run], (low + high) / 2, run.name, run.colour, band=(low, high)),
        Series(x[run], y, "measured", style="dots"),
    ]
    return Panel(axis, settled_axis(measure, series, log=False), series, title)
