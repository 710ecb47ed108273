"""Repeating the last value: the forecast that any estimator on measured data should beat."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rlslab import text
from rlslab.ranking import criteria
from rlslab.result import Result

_HELD_OUT = ("holdout_prediction_error", "holdout_tracking_error")
_SIMULATED = "holdout_simulation_error"


@dataclass(frozen=True)
class Baseline:
    """Errors of forecasts from earlier rows, all on the same rows."""

    metric: str
    error: float
    best: float
    """The lowest error of a run."""
    runs: int
    is_best_simulated: bool = False
    """Where the output is noisy, a simulation beats a prediction from its measured lags."""

    @property
    def is_beaten(self) -> bool:
        return self.best < self.error

    @property
    def sentence(self) -> str:
        words = "held-out error" if self.metric in _HELD_OUT else "prediction error"
        start = f"Repeating the last value has a {words} of {text.number(self.error, 4)}"
        if not self.is_beaten:
            lost = "no estimator beats it" if self.runs > 1 else "the estimator does not beat it"
            return f"{start}, and {lost}."
        whose = "best run's" if self.runs > 1 else "estimator's"
        how = " in simulation" if self.is_best_simulated else ""
        return f"{start}; the {whose}{how} is {text.number(self.best / self.error, 3)} times that."


def baseline_of(results: Sequence[Result], ranked_by: str) -> Baseline | None:
    """For runs on the same data. A ranking by another error leaves it to the prediction error."""
    ranked_by = _HELD_OUT[0] if ranked_by == _SIMULATED else ranked_by
    metric = ranked_by if ranked_by in _HELD_OUT else "prediction_error"
    name = "holdout_baseline_error" if metric in _HELD_OUT else "baseline_error"
    rows = criteria.common_rows(results, metric)
    known = [result for result in results if name in result.paired_errors]
    if rows is None or not len(rows) or not known:
        return None
    # Rows of the record count from its start, and held-out ones from its end.
    series = (r.paired_errors[name][:: -1 if metric in _HELD_OUT else 1] for r in known)
    squares = max(series, key=len)
    rows = rows[rows < len(squares)]
    rows = rows[np.isfinite(squares[rows])]
    if not len(rows):
        return None
    predicted = _errors_on(rows, results, metric)
    simulated = _errors_on(rows, results, _SIMULATED) if metric in _HELD_OUT else []
    best, error = min(predicted + simulated), math.sqrt(squares[rows].mean())
    return Baseline(metric, error, best, len(predicted), best not in predicted)


def _errors_on(rows: np.ndarray, results: Sequence[Result], metric: str) -> list[float]:
    own = (criteria.paired_errors(r, metric) for r in results if r.status == "finished")
    with np.errstate(over="ignore"):
        means = [errors[rows].mean() for errors in own if len(errors) > rows[-1]]
    return [math.sqrt(mean) for mean in means if np.isfinite(mean)]
