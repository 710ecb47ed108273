"""Figures of a scenario's curves: errors, estimates, gains and innovations over time."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from rlslab.report.figures.checks import autocorrelation_panel
from rlslab.report.figures.drawn import Drawn, few, time_axis
from rlslab.report.figures.shapes import (
    MOST_PANELS,
    Figure,
    Panel,
    Series,
    figure_of,
    has_values,
    settled_axis,
)
from rlslab.report.figures.taps import tap_panels
from rlslab.report.taps import single_names
from rlslab.result import Result
from rlslab.result_types import Curve, OverTime, PluginCurve, derived_key
from rlslab.text import counted

MOST_BANDS = 3
_STDERR: dict[Curve, Curve] = {"theta": "stderr", "smoothed": "smoothed_stderr"}


class _Lines:
    """The curves of some runs, on one x axis."""

    def __init__(self, drawn: Sequence[Drawn]) -> None:
        self.drawn, curves = drawn, {run: run.result.curves for run in drawn}
        rows = {run: OverTime(step=c["step"], time=c.get("time")) for run, c in curves.items()}
        self.axis, self.x = time_axis(rows)

    def of(self, name: Curve | PluginCurve, *edges: Curve) -> list[Series]:
        """A line for each run that has this curve. A few get a band between the `edges`."""
        banded = self.drawn if len(self.drawn) <= MOST_BANDS else few(self.drawn, 2)
        lines = []
        for run in (run for run in self.drawn if name in run.result.curves):
            curves = run.result.curves
            line = run.series(self.x[run], curves[name])
            if edges and edges[0] in curves and run in banded and run.result.trials > 1:
                line = replace(line, band=(curves[edges[0]], curves[edges[1]]))
            lines.append(line)
        return [line for line in lines if has_values(line)]

    def panel(self, title: str, measure: str, series: list[Series], log: bool | None) -> Panel:
        """With `log=None` the axis is logarithmic where the positive values span a wide range."""
        values = np.concatenate([np.empty(0), *(one.y for one in series)])
        positive = values[np.isfinite(values) & (values > 0)]
        if len(positive) == 0:
            log = False
        elif log is None:
            low, high, highest = np.percentile(positive, [25, 95, 100])
            log = bool(high / 10 > low or highest / 1000 > low)
        y = settled_axis(measure, series, log, skip=0.01 if log else 0.05)
        return Panel(self.axis, y, series, title)


def learning_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    lines, first = _Lines(drawn), drawn[0].result
    output = [Series(s.x, s.y, "output", style="dotted") for s in lines.of("output_db")[:1]]
    errors = lines.panel("Squared error", "dB", lines.of("error_db") + output, log=False)
    if first.measured:
        panels = [errors, learning_panel(drawn, "ERLE")]
        caption = (
            "The mean square of the output and of what each filter leaves of it. Their ratio is "
            "the echo return loss enhancement, ERLE, here over a moving twentieth of the time."
        )
    else:
        panels = [learning_panel(drawn, "Misalignment"), errors]
        caption = (
            f"Averaged over {counted(first.trials, 'trial')}. Misalignment is ‖θ̂ − θ‖² over ‖θ‖². "
            "The squared error cannot fall below the noise."
        )
    return figure_of("learning-curves", "Learning curves", caption, panels)


def learning_panel(drawn: Sequence[Drawn], title: str) -> Panel:
    """The curve of the metric that ranks a filter by default."""
    lines, is_measured = _Lines(drawn), drawn[0].result.measured
    series = lines.of("erle_db" if is_measured else "misalignment_db")
    measure = "ERLE (dB)" if is_measured else "misalignment (dB)"
    return Panel(lines.axis, settled_axis(measure, series, False, skip=0.01), series, title)


def error_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    lines = _Lines(drawn)
    if has_truth := any("param_error" in run.result.curves for run in drawn):
        title, measure = "Parameter error", "root mean square ‖θ̂ − θ‖"
        errors = lines.of("param_error", "param_error_low", "param_error_high")
    else:
        title, measure = "Prediction error", "root mean square innovation"
        errors = lines.of("prediction_error")
    theory = [Series(s.x, s.y, "theory", style="dashed") for s in lines.of("theory_param_error")]
    bounds = lines.of("bound_param_error")[:1]
    bounds = [Series(s.x, s.y, "Cramér–Rao bound", style="dotted") for s in bounds]
    sizes = lines.of("trace_p", "trace_p_low", "trace_p_high")
    panels = [
        lines.panel(title, measure, errors + theory + bounds, log=has_truth or None),
        lines.panel("Size of P", "tr(P)", sizes, log=None),
    ]
    has_bands = any(series.band for series in errors)
    whose = ", for the best and the worst run" if len(drawn) > MOST_BANDS else ""
    caption = f"Bands hold the middle 80% of the trials{whose}. " if has_bands else ""
    caption += "tr(P), the trace of P, grows with the estimator's uncertainty. "
    if theory:
        caption += "Dashed lines are the theory for independent regressors. "
    return figure_of("error-over-time", f"{title} and tr(P)", caption, panels)


def calibration_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    """tr(P) claims to be the mean squared error only where the noise covariance is absolute."""
    panels = []
    for run in (run for run in drawn if run.result.metrics.get("nis") is not None):
        lines = _Lines([run])
        for error, claim in zip(lines.of("param_error"), lines.of("trace_p"), strict=False):
            with np.errstate(over="ignore"):
                squared = replace(error, y=error.y**2)
            claimed = Series(claim.x, claim.y, "tr(P)", style="dashed")
            panels.append(lines.panel(run.name, "", [squared, claimed], log=True))
    panels = panels[:MOST_PANELS]
    shared = settled_axis("squared error", [s for p in panels for s in p.series], log=True)
    caption = (
        "The measured mean squared error, in colour, and the estimator's prediction of it, tr(P). "
        "They agree when R and Q are right."
    )
    title, panels = "tr(P) against the squared error", [replace(p, y=shared) for p in panels]
    return figure_of("trace-p-and-squared-error", title, caption, panels)


def estimate_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    first = drawn[0].result
    truth = first.curves.get("truth")
    title = "Estimates" if first.measured or truth is None else "Estimates against the truth"
    caption = "" if first.measured else "The first trial. "
    if "filter" in first.facts:
        title = "Taps" if truth is None else "Taps against the true path"
        return _estimates(few(drawn), "theta", "taps", title, caption)
    figures = _estimates(few(drawn), "theta", "estimates", title, caption)
    if first.trials == 1 or first.truth is None or truth is None:
        return figures
    # A mean can be held against the first trial's truth only if all the trials share it.
    if np.allclose(truth[-1], first.truth, equal_nan=True):
        caption = f"The mean of {counted(first.trials, 'trial')}: a gap that stays is a bias. "
        figures += _estimates(drawn, "theta_mean", "mean-estimates", "Mean estimates", caption)
    return figures


def smoothed_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    runs = few([run for run in drawn if "smoothed" in run.result.curves])
    caption = "Each row's estimate from all the rows. It looks ahead, so no ranking uses it. "
    return _estimates(runs, "smoothed", "smoothed-estimates", "Smoothed estimates", caption)


def _estimates(
    drawn: Sequence[Drawn], curve: Curve, key: str, title: str, caption: str
) -> list[Figure]:
    runs = [run for run in drawn if curve in run.result.curves]
    # Smoothing adds nothing to the last row, which is all that is drawn of a group.
    is_grouped = curve != "smoothed"
    own = (single_names(run.result) if is_grouped else run.result.names for run in runs)
    names = list(dict.fromkeys(itertools.chain(*own)))
    panels = tap_panels(runs, curve)[:MOST_PANELS] if is_grouped else []
    if panels:
        caption += "Final values. " if key == "taps" else "Of each group, the final values. "
    is_complex = any(np.iscomplexobj(run.result.curves[curve]) for run in runs)
    parts = {", real part": np.real, ", imaginary part": np.imag} if is_complex else {"": np.real}
    shown, lines = names[: (MOST_PANELS - len(panels)) // len(parts)], _Lines(drawn)
    for name, (suffix, part) in itertools.product(shown, parts.items()):
        series: list[Series] = []
        truth: list[Series] = []
        for run in (run for run in runs if name in run.result.names):
            curves, column, reach = run.result.curves, run.result.names.index(name), None
            if _STDERR.get(curve) in curves:
                # A complex estimate's variance is shared between its two parts.
                reach = 1.96 * curves[_STDERR[curve]][:, column].real / np.sqrt(len(parts))
            series.append(run.series(lines.x[run], part(curves[curve][:, column]), reach=reach))
            if not truth and "truth" in curves and column < curves["truth"].shape[1]:
                values = part(curves["truth"][:, column])
                truth = [Series(lines.x[run], values, "truth", style="dashed")]
        panels.append(lines.panel(name + suffix, "", series + truth, log=False))
    if any(one.band for panel in panels for one in panel.series):
        caption += "Bands reach 1.96 standard errors each way. "
    if len(shown) < len(names):
        caption += f"The first {len(shown)} of {len(names)} parameters; curves.csv has them all."
    return figure_of(key, title, caption, panels)


def derived_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    runs = few([run for run in drawn if "derived" in run.result.facts])
    names = list(dict.fromkeys(name for run in runs for name in run.result.facts["derived"]))
    lines, panels = _Lines(drawn), []
    for name in names[:MOST_PANELS]:
        value, stderr, truth = (derived_key(name, part) for part in ("value", "stderr", "truth"))
        series: list[Series] = []
        true: list[Series] = []
        for run in (run for run in runs if value in run.result.curves):
            curves, x = run.result.curves, lines.x[run]
            series.append(run.series(x, curves[value], reach=1.96 * curves[stderr]))
            if truth in curves:
                true = true or [Series(x, curves[truth], "truth", style="dashed")]
        panels.append(lines.panel(name, "", series + true, log=False))
    caption = "" if drawn[0].result.measured else "The first trial. "
    if any(one.band for panel in panels for one in panel.series):
        caption += "Bands reach 1.96 standard errors each way, to first order. "
    if len(names) > MOST_PANELS:
        caption += f"The first {MOST_PANELS} of {len(names)}; curves.csv has them all."
    return figure_of("derived", "Derived quantities", caption, panels)


def gain_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    lines = _Lines(drawn)
    signals = list(dict.fromkeys(name for run in drawn for name in _signals(run.result)))
    gains = [series for series in lines.of("gain_norm") if np.nansum(series.y)]
    panels = [lines.panel("Norm of the gain", "‖K‖", gains, log=None)]
    for name in signals[: MOST_PANELS - 1]:
        title = name.replace("_", " ").replace("lambda", "λ")
        panels.append(lines.panel(title[:1].upper() + title[1:], "", lines.of(name), log=False))
    caption = "The gain is how far one innovation moves the estimate; near 0, it no longer adapts."
    title = "Gain and the estimators' own signals" if signals else "Gain"
    return figure_of("gain", title, caption, panels)


def _signals(result: Result) -> list[PluginCurve]:
    """Earlier releases did not name a run's signal, but it was the only curve of its kind."""
    named = result.facts.get("signals", result.curves.keys() - get_args(Curve))
    return [PluginCurve(name) for name in result.curves if name in named]


def innovation_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    lines = _Lines(drawn)
    mean = lines.panel("Mean", "", lines.of("innovation_mean"), log=False)
    variance = lines.panel("Variance", "", lines.of("innovation_var"), log=None)
    title = "Squared innovation over its predicted variance (nis)"
    panels = [
        replace(mean, rules=[("y", 0)]),
        # Most points of a short record stand for a single row, which has no variance.
        replace(variance, series=[one for one in variance.series if (one.y > 0).mean() > 0.5]),
        autocorrelation_panel(drawn),
        replace(lines.panel(title, "", lines.of("nis"), log=None), rules=[("y", 1)]),
    ]
    caption = (
        "An innovation is the error of a prediction one step ahead. Those of a good model have "
        "mean 0, and an autocorrelation that stays between the dotted lines at 95% of the lags."
    )
    return figure_of("innovations", "Innovations", caption, panels)
