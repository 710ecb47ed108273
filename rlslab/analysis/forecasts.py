"""How a run on measured data does as a forecaster: against the last value, and in its intervals."""

import numpy as np

from rlslab.analysis.evidence import thinned
from rlslab.data.base import Recording
from rlslab.models.problem import Problem
from rlslab.result import Note, Result

LAST_ROWS = 200
_SPREAD_POINTS = 600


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
