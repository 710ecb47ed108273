"""Figures of a scenario's curves: errors, estimates, gains and innovations over time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rlslab.report.figures.drawn import Drawn, few, time_axis
from rlslab.report.figures.shapes import (
    INK,
    MOST_PANELS,
    Axis,
    Figure,
    Panel,
    Series,
    figure_of,
    has_values,
    settled_axis,
)
from rlslab.result import METRICS
from rlslab.text import counted

MOST_BANDS = 3
_STDERR_OF = {"theta": "stderr", "smoothed": "smoothed_stderr"}
_NOT_SIGNALS = {"step", "time", "gain_norm", "theory_param_error", "bound_param_error", *METRICS}
_NOT_SIGNALS |= {f"{name}_{end}" for name in METRICS for end in ("low", "high")}


def error_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    has_truth = any("param_error" in run.result.curves for run in drawn)
    name = "param_error" if has_truth else "prediction_error"
    errors = _curves(drawn, name)
    theory = [
        replace(series, name="theory", colour=INK, style="dashed")
        for series in _curves(drawn, "theory_param_error")
    ]
    bound = [
        replace(series, name="Cramér–Rao bound", colour=INK, style="dotted")
        for series in _curves(drawn, "bound_param_error")[:1]
    ]
    title = "Parameter error" if has_truth else "Prediction error"
    measure = "root mean square ‖θ̂ − θ‖" if has_truth else "root mean square innovation"
    panels = [
        _panel(drawn, title, measure, [*errors, *theory, *bound], log=has_truth or None),
        _panel(drawn, "Size of P", "tr(P)", _curves(drawn, "trace_p"), log=None),
    ]
    has_bands = any(series.band for series in errors)
    whose = ", for the best and the worst run" if len(drawn) > MOST_BANDS else ""
    caption = f"Bands hold the middle 80% of the trials{whose}. " if has_bands else ""
    caption += "tr(P), the trace of P, grows with the estimator's uncertainty. "
    if any(has_values(series) for series in theory):
        caption += "Dashed lines are the theory for independent regressors. "
    return figure_of("error-over-time", f"{title} and tr(P)", caption, panels)


def calibration_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    """tr(P) claims to be the mean squared error only where the noise covariance is absolute."""
    panels = []
    for run in drawn:
        errors, claims = _curves([run], "param_error"), _curves([run], "trace_p")
        if run.result.metrics.get("nis") is None or not errors or not claims:
            continue
        with np.errstate(over="ignore"):
            measured = replace(errors[0], y=errors[0].y ** 2, band=None)
        claimed = replace(claims[0], name="tr(P)", colour=INK, style="dashed", band=None)
        panels.append(_panel(drawn, run.name, "squared error", [measured, claimed], log=True))
    panels = panels[:MOST_PANELS]
    shared = settled_axis("squared error", [s for p in panels for s in p.series], log=True)
    caption = (
        "The measured mean squared error, in colour, and the estimator's prediction of it, tr(P). "
        "They agree when R and Q are right."
    )
    panels = [replace(panel, y=shared) for panel in panels]
    return figure_of(
        "trace-p-and-squared-error", "tr(P) against the squared error", caption, panels
    )


def estimate_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    first = drawn[0].result
    if first.measured:
        has_bands = any("stderr" in run.result.curves for run in drawn)
        caption = "Bands reach 1.96 standard errors each way. " if has_bands else ""
        return _estimates(few(drawn), "theta", "estimates", "Estimates", caption)
    title = "Estimates against the truth" if "truth" in first.curves else "Estimates"
    figures = _estimates(few(drawn), "theta", "estimates", title, "The first trial. ")
    truth = first.curves.get("truth")
    # A mean can be held against the first trial's truth only if all the trials share it.
    is_shared = (
        truth is not None
        and first.truth is not None
        and np.allclose(truth[-1], first.truth, equal_nan=True)
    )
    if first.trials > 1 and is_shared:
        caption = f"The mean of {counted(first.trials, 'trial')}: a gap that stays is a bias. "
        figures += _estimates(drawn, "theta_mean", "mean-estimates", "Mean estimates", caption)
    return figures


def smoothed_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    runs = few([run for run in drawn if "smoothed" in run.result.curves])
    if not runs:
        return []
    caption = "Each row's estimate from all the rows. It looks ahead, so no ranking uses it. "
    if any("smoothed_stderr" in run.result.curves for run in runs):
        caption += "Bands reach 1.96 standard errors each way. "
    return _estimates(runs, "smoothed", "smoothed-estimates", "Smoothed estimates", caption)


def _estimates(
    drawn: Sequence[Drawn], curve: str, key: str, title: str, caption: str
) -> list[Figure]:
    runs = [run for run in drawn if curve in run.result.curves]
    names = list(dict.fromkeys(name for run in runs for name in run.result.names))
    is_complex = any(np.iscomplexobj(run.result.curves[curve]) for run in runs)
    parts = {", real part": np.real, ", imaginary part": np.imag} if is_complex else {"": np.real}
    shown = names[: MOST_PANELS // len(parts)]
    _, x = time_axis(drawn)
    panels = []
    for name in shown:
        for suffix, part in parts.items():
            series: list[Series] = []
            truth: list[Series] = []
            for run in (run for run in runs if name in run.result.names):
                curves, column = run.result.curves, run.result.names.index(name)
                y = part(curves[curve][:, column])
                band = None
                if (stderr := _STDERR_OF.get(curve, "")) in curves:
                    # A complex estimate's variance is shared between its two parts.
                    reach = 1.96 * curves[stderr][:, column].real / np.sqrt(len(parts))
                    band = (y - reach, y + reach)
                series.append(Series(curves[x], y, run.name, run.colour, band=band))
                if not truth and "truth" in curves and column < curves["truth"].shape[1]:
                    values = part(curves["truth"][:, column])
                    truth = [Series(curves[x], values, "truth", style="dashed")]
            panels.append(_panel(drawn, name + suffix, "", [*series, *truth], log=False))
    if len(shown) < len(names):
        caption += f"The first {len(shown)} of {len(names)} parameters; curves.csv has them all."
    return figure_of(key, title, caption, panels)


def gain_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    signals = dict.fromkeys(
        name
        for run in drawn
        for name, values in run.result.curves.items()
        if name not in _NOT_SIGNALS and values.ndim == 1 and values.dtype.kind in "fiub"
    )
    gains = [series for series in _curves(drawn, "gain_norm") if np.nansum(series.y)]
    panels = [_panel(drawn, "Norm of the gain", "‖K‖", gains, log=None)]
    for name in list(signals)[: MOST_PANELS - 1]:
        title = name.replace("_", " ").replace("lambda", "λ")
        panels.append(_panel(drawn, title[:1].upper() + title[1:], "", _curves(drawn, name), False))
    caption = "The gain is how far one innovation moves the estimate; near 0, it no longer adapts."
    title = "Gain and the estimators' own signals" if signals else "Gain"
    return figure_of("gain", title, caption, panels)


def innovation_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    def panel(name: str, title: str, log: bool | None, ideal: float | None = None) -> Panel:
        plain = _panel(drawn, title, "", _curves(drawn, name), log)
        return plain if ideal is None else replace(plain, rules=[("y", ideal)])

    # Most points of a short record stand for a single row, which has no variance.
    variance = panel("innovation_var", "Variance", None)
    lines = [series for series in variance.series if (series.y > 0).mean() > 0.5]
    panels = [
        panel("innovation_mean", "Mean", False, ideal=0),
        replace(variance, series=lines),
        autocorrelation_panel(drawn),
        panel("nis", "Squared innovation over its predicted variance (nis)", None, ideal=1),
    ]
    caption = (
        "An innovation is the error of a prediction one step ahead. Those of a good model have "
        "mean 0, and an autocorrelation that stays between the dotted lines at 95% of the lags."
    )
    return figure_of("innovations", "Innovations", caption, panels)


def autocorrelation_panel(drawn: Sequence[Drawn]) -> Panel:
    series, reach, most_lags = [], 0.0, 0
    for run in drawn:
        found = run.result.diagnostics
        if "autocorrelation" in found:
            values = found["autocorrelation"]
            lags = np.arange(1, len(values) + 1)
            series.append(Series(lags, values, run.name, run.colour, "joined"))
            reach = max(reach, np.max(found.get("autocorrelation_band", 0.0), initial=0.0))
            most_lags = max(most_lags, len(values))
    if reach:
        ends = np.array([1, most_lags])
        series += [Series(ends, np.full(2, sign * reach), style="dotted") for sign in (1, -1)]
    return Panel(Axis("lag"), Axis(), series, "Autocorrelation")


def _curves(drawn: Sequence[Drawn], name: str) -> list[Series]:
    _, x = time_axis(drawn)
    series = []
    banded = drawn if len(drawn) <= MOST_BANDS else few(drawn, 2)
    banded_names = {run.name for run in banded if run.result.trials > 1}
    for run in drawn:
        curves = run.result.curves
        if name in curves:
            has_band = f"{name}_low" in curves and run.name in banded_names
            band = (curves[f"{name}_low"], curves[f"{name}_high"]) if has_band else None
            series.append(Series(curves[x], curves[name], run.name, run.colour, band=band))
    return [one for one in series if has_values(one)]


def _panel(
    drawn: Sequence[Drawn], title: str, measure: str, series: list[Series], log: bool | None
) -> Panel:
    """With `log=None` the axis is logarithmic where the positive values span a wide range."""
    values = np.concatenate([np.empty(0), *(one.y for one in series)])
    positive = values[np.isfinite(values) & (values > 0)]
    if len(positive) == 0:
        log = False
    elif log is None:
        low, high, highest = np.percentile(positive, [25, 95, 100])
        log = bool(high / 10 > low or highest / 1000 > low)
    y = settled_axis(measure, series, log, skip=0.01 if log else 0.05)
    return Panel(time_axis(drawn)[0], y, series, title)
