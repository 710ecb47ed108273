"""What any model of measured data should beat: the last value, or in simulation the mean."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rlslab import text
from rlslab.ranking import criteria
from rlslab.result import Result

_HELD_OUT = ("holdout_prediction_error", "holdout_tracking_error")
_SIMULATED, _MEAN = "holdout_simulation_error", "holdout_mean_error"


@dataclass(frozen=True)
class Baseline:
    """The errors of a baseline and of the runs, all on the same rows."""

    metric: str
    error: float
    best: float
    """The lowest error of a run."""
    runs: int

    @property
    def is_beaten(self) -> bool:
        return self.best < self.error

    @property
    def name(self) -> str:
        return "the fitted rows' mean" if self.metric == _SIMULATED else "repeating the last value"

    @property
    def sentence(self) -> str:
        words = "prediction error" if self.metric == "prediction_error" else "held-out error"
        start = f"{self.name.capitalize()} has a {words} of {text.number(self.error, 4)}"
        own = "simulation" if self.metric == _SIMULATED else "estimator"
        if not self.is_beaten:
            lost = f"no {own} beats it" if self.runs > 1 else f"the {own} does not beat it"
            return f"{start}, and {lost}."
        whose = "best run's" if self.runs > 1 else f"{own}'s"
        return f"{start}; the {whose} is {text.number(self.best / self.error, 3)} times that."


def baseline_of(results: Sequence[Result], ranked_by: str) -> Baseline | None:
    """For runs on the same data. A ranking by another error leaves it to the prediction error."""
    if ranked_by == _SIMULATED and any(_MEAN in result.paired_errors for result in results):
        metric, name = _SIMULATED, _MEAN
    elif ranked_by in (*_HELD_OUT, _SIMULATED):
        metric, name = (
            ranked_by if ranked_by in _HELD_OUT else _HELD_OUT[0],
            "holdout_baseline_error",
        )
    else:
        metric, name = "prediction_error", "baseline_error"
    rows = criteria.common_rows(results, metric)
    known = [result for result in results if name in result.paired_errors]
    if rows is None or not len(rows) or not known:
        return None
    # Rows of the record count from its start, and held-out ones from its end.
    series = (r.paired_errors[name][:: 1 if metric == "prediction_error" else -1] for r in known)
    squares = max(series, key=len)
    rows = rows[rows < len(squares)]
    rows = rows[np.isfinite(squares[rows])]
    if not len(rows):
        return None
    errors = _errors_on(rows, results, metric)
    return (
        Baseline(metric, math.sqrt(squares[rows].mean()), min(errors), len(errors))
        if errors
        else None
    )


def names_of(baselines: Iterable[Baseline | None]) -> str:
    return " or ".join(dict.fromkeys(one.name for one in baselines if one))


def _errors_on(rows: np.ndarray, results: Sequence[Result], metric: str) -> list[float]:
    own = (criteria.paired_errors(r, metric) for r in results if r.status == "finished")
    with np.errstate(over="ignore"):
        means = [errors[rows].mean() for errors in own if len(errors) > rows[-1]]
    return [math.sqrt(mean) for mean in means if np.isfinite(mean)]
