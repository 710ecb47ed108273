"""Plugins' metrics. A trial's arrays are kept until it ends, and then only its values."""

import os
import threading
import traceback
from collections.abc import Sequence
from numbers import Real
from pathlib import Path

import numpy as np

from rlslab import registry
from rlslab.errors import InputError
from rlslab.inputs.rows import Rows
from rlslab.kernels.arguments import Outputs
from rlslab.metrics.base import Metric, Trial

# A plugin has not promised to be safe on threads.
_one_at_a_time = threading.RLock()


class WholeTrials:
    """Collects the chunks of a group of trials, if any metric needs them."""

    def __init__(self, metrics: Sequence[type[Metric]], other_truths: Sequence[float]) -> None:
        self.metrics = metrics
        self.other_truths = other_truths
        """Of the parameters that the estimator adds to those of the regressors."""
        self._chunks: dict[str, list[np.ndarray]] = {}

    def add(self, rows: Rows, out: Outputs, truth: np.ndarray | None) -> None:
        if not self.metrics:
            return
        series = {"y": rows.y, "innovation": out.innovation, "theta": out.theta}
        if truth is not None:
            shape = out.trace_p.shape
            own = np.broadcast_to(truth, (*shape, np.shape(truth)[-1]))
            others = np.broadcast_to(self.other_truths, (*shape, len(self.other_truths)))
            series["truth"] = np.concatenate([own, others], axis=2)
        for name, values in series.items():
            self._chunks.setdefault(name, []).append(values.copy())

    def values(self, finished: np.ndarray) -> dict[str, np.ndarray]:
        """Of each metric, for each trial. NaN for a trial that diverged or gave None."""
        found = {metric.name: np.full(len(finished), np.nan) for metric in self.metrics}
        for metric in self.metrics:
            with _one_at_a_time:
                for index in np.flatnonzero(finished).tolist():
                    found[metric.name][index] = value_of(metric, self._trial(index))
        return found

    def _trial(self, index: int) -> Trial:
        """In new arrays, which a metric is free to change."""
        series = {
            name: np.concatenate([chunk[index] for chunk in chunks])
            for name, chunks in self._chunks.items()
        }
        y, innovation = series["y"], series["innovation"]
        if y.shape[1] == 1:
            y, innovation = y[:, 0], innovation[:, 0]
        return Trial(y, innovation, series["theta"], series.get("truth"))


def value_of(metric: type[Metric], trial: Trial) -> float:
    """What a fresh instance makes of the trial. A fault is an error that names the plugin."""
    try:
        value: object = metric().of_trial(trial)
    except (Exception, SystemExit) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        raise InputError(
            f"The metric plugin '{metric.name}' failed{_place(metric, error)}: "
            f"{type(error).__name__}: {error}. "
            "Fix the plugin; HYDRA_FULL_ERROR=1 shows the traceback."
        ) from error
    if value is None or value is np.ma.masked:
        return np.nan
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real):
        shape = f" of shape {value.shape}" if isinstance(value, np.ndarray) else ""
        raise InputError(
            f"The metric plugin '{metric.name}' returned a value of type {type(value).__name__}"
            f"{shape}. Make of_trial return one real number."
        )
    return float(value)


def _place(metric: type[Metric], error: BaseException) -> str:
    file = registry.source_file(metric)
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if Path(frame.filename) == file:
            return f" in {Path(frame.filename).name}, line {frame.lineno}"
    return ""
