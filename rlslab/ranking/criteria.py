"""What runs can be ranked by. Of each criterion, less is better."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rlslab.errors import InputError, suggest
from rlslab.result import Result

WORDS = {
    "param_error": "parameter error",
    "prediction_error": "prediction error",
    "holdout_simulation_error": "held-out simulation error",
    "holdout_prediction_error": "held-out prediction error",
    "holdout_tracking_error": "held-out tracking error",
    "simulation_fit": "simulation misfit (%)",
    "innovation_var": "innovation variance",
    "trace_p": "tr(P)",
}
FIRST_RELEASE = "param_error or prediction_error"
"""The choice that study files of format 1 were written for."""
# A held-out fit puts runs in the order of its error.
_SYNONYMS = {name.replace("_error", "_fit"): name for name in WORDS if name.startswith("holdout")}
_NEEDS = {
    "param_error": "true parameters, which a simulation has",
    "holdout_simulation_error": "data.u, and data.holdout or a validation record",
    "holdout_prediction_error": "data.holdout or a validation record",
    "holdout_tracking_error": "data.holdout, and an estimator that forgets",
    "simulation_fit": "measured data with data.u",
}


def checked(rank_by: Any) -> str | None:
    """The criterion that a user's `rank_by` names."""
    known = [*WORDS, *_SYNONYMS]
    if rank_by not in (None, FIRST_RELEASE, *known):
        raise InputError(f"Runs cannot be ranked by '{rank_by}'. {suggest(str(rank_by), known)}")
    return _SYNONYMS.get(rank_by, rank_by)


def refuse_lacking(metric: str, results: Sequence[Result]) -> None:
    finished = [result for result in results if result.status == "finished"]
    if (
        finished
        and metric != FIRST_RELEASE
        and not any(_has(result, metric) for result in finished)
    ):
        needs = _NEEDS.get(metric, "an estimator that has one")
        raise InputError(f"No run has a {metric}. It needs {needs}. Change or leave out rank_by.")


def chosen(results: Sequence[Result], rank_by: str | None) -> str:
    """For runs on the same data."""
    if rank_by and any(_has(result, rank_by) for result in results):
        return rank_by
    if any(r.truth is not None or r.metrics.get("param_error") for r in results):
        return "param_error"
    # One-step errors favour a biased model, so a plant's models are judged by what they simulate.
    finished = [result for result in results if result.status == "finished"]
    simulated = [
        result for result in finished if "holdout_simulation_error" in result.paired_errors
    ]
    if simulated and len(simulated) == len(finished) and rank_by != FIRST_RELEASE:
        return "holdout_simulation_error"
    return "prediction_error"


def value_of(result: Result, metric: str) -> float | None:
    value = result.metrics.get(metric)
    return 100 - value if value is not None and metric.endswith("_fit") else value


def paired_errors(result: Result, metric: str) -> np.ndarray:
    """The squared errors behind a criterion, so that equal places belong together; or none."""
    if metric in result.paired_errors:
        # Held-out rows are the last ones, however many there are.
        return result.paired_errors[metric][:: -1 if result.measured else 1]
    has_truth = result.truth is not None and not result.measured
    return (
        result.errors
        if metric == ("param_error" if has_truth else "prediction_error")
        else np.empty(0)
    )


def common_rows(results: Sequence[Result], metric: str) -> np.ndarray | None:
    """The rows that every clean run scored. A diverged run must not cut them short.

    None for a metric that has no error for each row.
    """
    if not any(len(paired_errors(result, metric)) for result in results):
        return None
    sound = (r for r in results if r.status == "finished" and not is_barred(r, metric))
    series = (paired_errors(result, metric) for result in sound)
    clean = [errors for errors in series if np.isfinite(errors).any()]
    scored = np.ones(min(map(len, clean), default=0), dtype=bool)
    for errors in clean:
        scored &= np.isfinite(errors[: len(scored)])
    return np.flatnonzero(scored)


def is_barred(result: Result, metric: str) -> bool:
    """A simulation that diverges may still have a small error, in a short log."""
    return "simulation" in metric and bool(result.facts.get("simulation_diverged"))


def _has(result: Result, metric: str) -> bool:
    return result.metrics.get(metric) is not None or metric in result.paired_errors
