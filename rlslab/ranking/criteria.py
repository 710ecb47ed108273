"""What runs can be ranked by, and how two scores compare."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rlslab.errors import InputError, suggest
from rlslab.metrics import builtin
from rlslab.metrics.base import Metric, MetricInfo
from rlslab.ranking.paired import Interval, block_interval, difference_interval, trial_interval
from rlslab.result import Result

FIRST_RELEASE = "param_error or prediction_error"
"""The choice that study files of format 1 were written for."""


def _known(results: Sequence[Result]) -> dict[str, MetricInfo]:
    """What a run has stored wins, since its numbers were made under it."""
    stored = {name: info for result in results for name, info in result.plugin_metrics.items()}
    return builtin.known() | stored


def info_of(metric: str, results: Sequence[Result]) -> MetricInfo:
    return _known(results).get(metric) or MetricInfo(metric, metric)


def checked(rank_by: Any, results: Sequence[Result] = ()) -> str | None:
    """The criterion that a user's `rank_by` names: a loaded metric, or one that a result has."""
    if rank_by is None or rank_by == FIRST_RELEASE:
        return rank_by
    (name,) = builtin.names_of(rank_by if isinstance(rank_by, type | Metric) else str(rank_by))
    known = {name: info for name, info in _known(results).items() if info.can_rank}
    if name not in known:
        raise InputError(f"Runs cannot be ranked by '{name}'. {suggest(name, known)}")
    return known[name].ranks_as or name


def refuse_lacking(metric: str, results: Sequence[Result]) -> None:
    finished = [result for result in results if result.status == "finished"]
    if not finished or metric == FIRST_RELEASE or any(_has(one, metric) for one in finished):
        return
    info = info_of(metric, results)
    if info.per_trial and not any(metric in result.metrics for result in finished):
        raise InputError(f"No run has a {metric}. Run them again with metrics=[{metric}].")
    raise InputError(f"No run has a {metric}. It needs {info.needs}. Change or leave out rank_by.")


def chosen(results: Sequence[Result], rank_by: str | None) -> str:
    """For runs on the same data."""
    if rank_by and any(_has(result, rank_by) for result in results):
        return rank_by
    if any("filter" in result.facts for result in results):
        return "erle_db" if any(result.measured for result in results) else "misalignment_db"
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
    return 100 - value if value is not None and result.metric_info(metric).misfit_heading else value


def by_difference(metric: str, results: Sequence[Result]) -> bool:
    """A ratio needs a loss that is positive. Other scores are compared by their differences."""
    info = info_of(metric, results)
    if not info.per_trial:
        return info.higher_is_better
    means = [value for result in results if (value := result.metrics.get(metric)) is not None]
    has_negative = any((paired_errors(result, metric) < 0).any() for result in results)
    return info.by_difference or has_negative or min(means, default=1.0) <= 0


def interval_of(
    metric: str, result: Result, best: Result, rows: np.ndarray | None, by_difference: bool
) -> Interval | None:
    """The paired 95% interval of a run's ratio to the best one, or of its difference from it."""
    own, reference = paired_errors(result, metric), paired_errors(best, metric)
    if rows is not None:
        return block_interval(own[rows], reference[rows])
    if result.measured and result.metric_info(metric).per_trial and own.shape == reference.shape:
        # Only erle_db has terms there: the energy of the innovations, block by block.
        ratios = block_interval(own, reference)
        with np.errstate(divide="ignore"):
            return ratios and tuple((-20 * np.log10(ratios[::-1])).tolist())
    if own.shape != reference.shape or result.measured:
        return None
    if by_difference:
        return difference_interval(own - reference)
    interval = trial_interval(own, reference)
    if interval and result.metric_info(metric).per_trial:
        # That is for the root of a ratio of means, and this metric is the mean itself.
        return interval[0] * interval[0], interval[1] * interval[1]
    return interval


def paired_errors(result: Result, metric: str) -> np.ndarray:
    """The terms of a criterion's mean, so that equal places belong together; or none."""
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
    has_terms = any(len(paired_errors(result, metric)) for result in results)
    if not has_terms or info_of(metric, results).per_trial:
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
    is_simulated = metric in ("simulation_fit", "holdout_simulation_error")
    return is_simulated and bool(result.facts.get("simulation_diverged"))


def _has(result: Result, metric: str) -> bool:
    return result.metrics.get(metric) is not None or metric in result.paired_errors
