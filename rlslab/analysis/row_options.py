"""What `interval` and `smooth` add to a run on measured data: figures, and columns for its rows."""

import warnings

import numpy as np

from rlslab.analysis.forecasts import interval_plots
from rlslab.analysis.metrics import Timeline
from rlslab.data.base import Recording
from rlslab.estimators.base import Estimator
from rlslab.models.feeding import fed, smoothed
from rlslab.models.problem import Problem
from rlslab.result import Note, Result
from rlslab.runtime.intervals import interval_scores

Columns = list[tuple[str, np.ndarray]]


def add_row_options(
    unused: Estimator, recording: Recording, problem: Problem, timeline: Timeline, result: Result
) -> Columns:
    """Returns the columns for the table of the fitted rows. It uses up the `unused` estimator."""
    columns: Columns = []
    # The run itself has already made notes of whatever these passes would warn of.
    with warnings.catch_warnings(action="ignore"):
        if result.spec.smooth:
            columns = _add_smoothed(unused, problem, timeline, result)
        if result.spec.interval:
            columns = _add_intervals(unused, recording, problem, timeline, result) + columns
    return columns


def _add_smoothed(
    estimator: Estimator, problem: Problem, timeline: Timeline, result: Result
) -> Columns:
    trace, columns = smoothed(estimator, problem.fitted), Columns()
    for key, values in (("smoothed", trace.theta), ("smoothed_stderr", trace.stderr)):
        if values is not None:
            curve = values[timeline.points - 1]
            result.curves[key] = np.where(np.isfinite(curve), curve, np.nan)
            columns += zip((f"{key}_{name}" for name in result.names), values.T, strict=True)
    return columns


def _add_intervals(
    estimator: Estimator, recording: Recording, problem: Problem, timeline: Timeline, result: Result
) -> Columns:
    trace = fed(estimator, problem.fitted, interval=result.spec.interval)
    assert trace.low is not None and trace.high is not None
    y = np.where(np.isnan(trace.innovation), np.nan, problem.fitted.y.ravel())
    y, low, high = (values + recording.output_offset for values in (y, trace.low, trace.high))
    scored = slice(timeline.startup, None)
    for name, value in interval_scores(y[scored], low[scored], high[scored]).items():
        result.metrics[name] = value if np.isfinite(value) else None
    result.diagnostics |= interval_plots(y, low, high, trace.step, recording.times)
    if np.isinf(low[~np.isnan(low)]).all():
        message = "An interval needs five earlier errors, so all are infinite. Give more rows."
        result.notes.append(Note("interval", message))
    elif estimator.looks_ahead():
        message = (
            "With estimator.passes the estimate comes from all the fitted rows, so the intervals "
            "on those rows may be too narrow for new data. Check them on another file with predict."
        )
        result.notes.append(Note("interval", message, is_warning=False))
    return [("low", low), ("high", high)]
