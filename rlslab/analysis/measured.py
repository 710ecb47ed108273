"""What a run on measured data adds: its model, that model's scores, and a table of its rows."""

import copy
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from rlslab.analysis import responses
from rlslab.analysis.candidates import drifts
from rlslab.analysis.first_trial import FirstTrial, thinned
from rlslab.data.base import Recording
from rlslab.errors import DivergenceError
from rlslab.estimators.base import Estimator
from rlslab.kernels.arguments import Outputs
from rlslab.metrics.sums import Timeline
from rlslab.models.model import Model
from rlslab.models.problem import Problem, run_on, smoothed
from rlslab.models.simulation import Simulated, Simulator, scores
from rlslab.result import Note, Result
from rlslab.runtime.intervals import interval_scores
from rlslab.runtime.trace import frame_of

if TYPE_CHECKING:
    import pandas as pd

# An unstable mode has diverged if it grows by this factor over the length of the log.
_DIVERGED_GROWTH = 2.0
LAST_ROWS = 200
_SPREAD_POINTS = 600
Columns = list[tuple[str, np.ndarray]]


def model_of(recording: Recording, problem: Problem, estimator: Estimator) -> Model:
    """New rows follow the fitted ones, unless held-out rows lie between: then lags fill anew."""
    structure, log = problem.structure, recording.log
    recent = np.full((structure.lags, len(structure.sources)), np.nan)
    if log and log.rows == log.fitted:
        columns = log.with_rest(structure, structure.lags)
        last = slice(len(columns[structure.y]) - structure.lags, None)
        recent = np.column_stack([columns[name][last] for name in structure.sources])
    rows = log.fitted if log else estimator.steps
    time, missing = recording.sample_time, recording.missing
    return Model(estimator, structure, time, missing, problem.ranges, recent, rows, recording.clock)


def score(model: Model, problem: Problem, first_trial: FirstTrial, result: Result) -> None:
    """Add the model's scores, facts, plots and warnings to the result."""
    structure, theta = model.structure, result.theta[: model.structure.size]
    result.facts |= {"equation": model.equation, "output_std": _spread(problem.fitted.y)}
    if len(problem.held_out.y):
        x, y = problem.held_out.x, problem.held_out.y
        result.facts |= {"holdout_from": problem.fitted_rows + 1, "holdout_std": _spread(y)}
        _add_held_out(result, "prediction", y, x @ theta)
        if drifts(model.estimator) and not problem.is_separate:
            _add_held_out(result, "tracking", y, y - _later_innovations(model, problem))
    if structure.arx is None or np.iscomplexobj(theta):
        return
    result.facts["arx"], series = responses.describe(model, problem)
    if structure.u:
        innovations = first_trial.series("innovation")[:, 0]
        result.diagnostics |= series | responses.input_correlation(innovations, problem)
        path = first_trial.series("theta") if first_trial.keeps_path else None
        _add_simulation(result, problem, _simulated(problem, theta, path, result.spec.revision))


def _spread(y: np.ndarray) -> float:
    present = y[~np.isnan(y)]
    return float(present.std()) if len(present) else 0.0


def _later_innovations(model: Model, problem: Problem) -> np.ndarray:
    try:
        with warnings.catch_warnings(action="ignore"):
            return run_on(copy.deepcopy(model.estimator), problem.held_out).innovation
    except DivergenceError:
        return np.full(problem.held_out.y.shape, np.inf)


def _simulated(
    problem: Problem, theta: np.ndarray, path: np.ndarray | None, revision: int
) -> list[Simulated]:
    if revision > 1:
        return problem.simulated(theta, path)
    plain = Simulator(problem.structure, problem.ranges, bridges_gaps=False)
    return [plain.run(part.x, theta) for part in (problem.fitted, problem.held_out)]


def _add_held_out(result: Result, kind: str, y: np.ndarray, modelled: np.ndarray) -> None:
    error, fit = scores(y, modelled)
    _add_metrics(result, {f"holdout_{kind}_error": error, f"holdout_{kind}_fit": fit})
    squares = (abs(y - modelled) ** 2).reshape(len(y), -1).mean(axis=1)
    # Runs of the first revision were ranked without these, and still are.
    if result.spec.revision > 1:
        result.paired_errors[f"holdout_{kind}_error"] = squares


def _add_metrics(result: Result, values: dict[str, float]) -> None:
    result.metrics |= {name: v if math.isfinite(v) else None for name, v in values.items()}


def _add_simulation(result: Result, problem: Problem, parts: list[Simulated]) -> None:
    own, ahead = parts
    _add_metrics(result, {"simulation_fit": scores(problem.fitted.y, own.output)[1]})
    if len(ahead.output):
        _add_held_out(result, "simulation", problem.held_out.y, ahead.output)
    whole = Simulated(*map(np.concatenate, zip(*parts, strict=True)))
    y, offset = problem.samples.y, problem.structure.offsets.get(problem.structure.y, 0.0)
    series = {
        "output_step": np.arange(1, len(y) + 1),
        "output_measured": y + offset,
        "output_simulated": np.where(np.isinf(whole.output), np.nan, whole.output) + offset,
    }
    result.diagnostics.update(thinned(series))
    largest = max((math.hypot(*pole) for pole in result.facts["arx"]["poles"]), default=0.0)
    if problem.structure.is_linear:
        has_diverged = largest > _DIVERGED_GROWTH ** (1 / len(y))
    else:
        has_diverged = bool(whole.guarded.any() and not scores(y, whole.output)[1] > 0)
        has_diverged |= bool(
            ahead.guarded.any() and not scores(problem.held_out.y, ahead.output)[1] > 0
        )
    result.facts["simulation_diverged"] = has_diverged
    if whole.guarded.any():
        warning = Simulator(problem.structure, problem.ranges).guard_warning(whole)
        result.notes.append(Note("outside_range", warning))
    if largest >= 1:
        message = (
            "The estimated model is unstable, so its simulation and static gain mean little. "
            "Check the orders and the delay. If the output accumulates its input, as a tank's "
            "level does, model its change from row to row instead."
        )
        result.notes.append(Note("unstable", message))


def add_baseline(recording: Recording, problem: Problem, result: Result) -> None:
    """The error of repeating the last value, on the rows that the run itself has scored."""
    y, fitted = problem.samples.y, problem.fitted_rows
    squares = _squared_changes(y)
    if problem.is_separate:
        squares[fitted:] = _squared_changes(y[fitted:])
    by_row = np.append(np.full(recording.first_row, np.nan), squares[:fitted])
    pairs = {"baseline_error": (by_row, result.errors)}
    if "holdout_prediction_error" in result.paired_errors:
        own = result.paired_errors["holdout_prediction_error"]
        pairs["holdout_baseline_error"] = squares[fitted:], own
    for name, (baseline, own) in pairs.items():
        scored = baseline[~np.isnan(own + baseline)]
        if len(scored) and np.isfinite(scored.mean()):
            result.paired_errors[name] = baseline
            result.metrics[name] = float(np.sqrt(scored.mean()))
    error, baseline_error = map(result.metrics.get, ("prediction_error", "baseline_error"))
    # The innovations of an output-error model are those of a simulation, not of a forecast.
    is_simulation = problem.structure.u and result.model.estimator.predicts_from_memory
    if error and baseline_error is not None and error >= baseline_error and not is_simulation:
        message = (
            f"The estimator does not beat repeating the last value of {recording.output}, whose "
            f"error is {baseline_error:.4g} against {error:.4g}. To forecast, try lags of the "
            "output, or an estimator that tracks its level."
        )
        result.notes.append(Note("baseline", message, is_warning=False))


def _squared_changes(y: np.ndarray) -> np.ndarray:
    """Of each row from the last value that was not missing; the mean over a block."""
    y = y.reshape(len(y), -1)
    latest = np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(len(y))[:, None]))
    changes = y[1:] - np.take_along_axis(y, latest[:-1], axis=0)
    return np.append(np.nan, (abs(changes) ** 2).mean(axis=1))


def interval_plots(
    y: np.ndarray, low: np.ndarray, high: np.ndarray, steps: np.ndarray, times: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Rows spread over the whole record as `interval_…`, and its last ones as `last_interval_…`.

    Each has a `step`, the `measured` value, `low`, `high` and, with times, a `time`.
    """
    series = {"step": steps, "measured": y, "low": low, "high": high}
    series |= {} if times is None else {"time": times[: len(y)]}
    spread = {f"interval_{k}": values for k, values in thinned(series, _SPREAD_POINTS).items()}
    return spread | {f"last_interval_{k}": v[-LAST_ROWS:].copy() for k, v in series.items()}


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
    trace = run_on(estimator, problem.fitted, interval=result.spec.interval)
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


def row_errors(recording: Recording, first_trial: FirstTrial, timeline: Timeline) -> np.ndarray:
    """The squared innovation for each of the table's rows; NaN where it is not scored."""
    errors = np.full(recording.first_row + timeline.steps, np.nan)
    if first_trial.steps == timeline.steps:
        squares = (abs(first_trial.series("innovation")) ** 2).mean(axis=1)
        errors[recording.first_row + timeline.startup :] = squares[timeline.startup :]
    return errors


def row_table(
    recording: Recording,
    names: list[str],
    signal: str | None,
    start: int,
    out: Outputs,
    valid: int,
    more: list[tuple[str, np.ndarray]],
) -> "pd.DataFrame":
    """The first `valid` rows of a trace that begins at sample `start`. `more` has every sample."""
    if recording.times is None:
        first = recording.first_row + start + 1
        columns = [("row", np.arange(first, first + valid))]
    else:
        columns = [(recording.time_name or "time", recording.times[start : start + valid])]
    columns += zip(names, out.theta[0, :valid].T, strict=True)
    columns += zip((f"stderr_{name}" for name in names), out.stderr[0, :valid].T, strict=True)
    innovation = out.innovation[0, :valid]
    columns += [("innovation", innovation[:, 0] if innovation.shape[1] == 1 else innovation)]
    columns += [("trace_p", out.trace_p[0, :valid])]
    columns += [(signal, out.signal[0, :valid])] if signal else []
    return frame_of(columns + [(name, values[start : start + valid]) for name, values in more])
