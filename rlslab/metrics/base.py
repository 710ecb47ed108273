"""What a metric is: its declaration, the class of a plugin, and how that gets its trials."""

import threading
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import ClassVar

import numpy as np

from rlslab import registry
from rlslab.errors import InputError, raise_plugin_error
from rlslab.inputs.rows import Rows
from rlslab.kernels.arguments import Outputs
from rlslab.settings import Plugin

EVERYWHERE = ("page", "paper", "terminal", "result")
# A plugin has not promised to be safe on threads.
_one_at_a_time = threading.RLock()


@dataclass(frozen=True)
class MetricInfo:
    """What tables, figures and rankings know of a metric. Plain data, so a run can store it."""

    name: str
    heading: str
    """Its name in a table or a sentence."""
    meaning: str = ""
    can_rank: bool = False
    higher_is_better: bool = False
    needs: str = "an estimator that has one"
    """Ends the sentence "It needs …", for a run that lacks it."""
    per_trial: bool = False
    """It is the mean of a value for each trial, as that of a `Metric` is."""
    by_difference: bool = False
    """Its ratios mean nothing, even where it is positive."""
    misfit_heading: str = ""
    """Of a fit that is ranked by what it lacks of 100%."""
    ranks_as: str = ""
    """Another metric, which puts runs in the same order."""
    shown_in: Sequence[str] = ("page",)
    """Where it stands beside the ranked score: the report's "page", its "paper" tables and a
    printed comparison, the "terminal"'s ranking, and a printed "result"."""

    def __post_init__(self) -> None:
        # One that comes back from JSON equals the one that was stored.
        object.__setattr__(self, "shown_in", tuple(self.shown_in))

    @property
    def score_heading(self) -> str:
        """The name of the score in a ranking by this metric."""
        return self.misfit_heading or self.heading

    @property
    def best_word(self) -> str:
        return "highest" if self.higher_is_better else "lowest"

    def loss(self, score: float) -> float:
        """The score, signed so that less is better."""
        return -score if self.higher_is_better else score


@dataclass(frozen=True)
class Trial:
    """One trial from start to end, as NumPy arrays whose first axis is time."""

    y: np.ndarray
    """(steps,) outputs as the estimator saw them, or (steps, m) with m measurements a step."""
    innovation: np.ndarray
    """The errors before each update, shaped as `y`. NaN where a value was missing."""
    theta: np.ndarray
    """(steps, p) estimates after each update."""
    truth: np.ndarray | None
    """(steps, p) true values, NaN for a parameter that has none. None if no truth is known."""


class _FilterTrial(Trial):
    """A filter's run keeps no taps for each row, so they are computed if a metric reads them."""

    def __init__(self, y: np.ndarray, innovation: np.ndarray, again: Callable[[], Trial]) -> None:
        vars(self).update(y=y, innovation=innovation, _again=again)

    @cached_property
    def _whole(self) -> Trial:
        return vars(self)["_again"]()

    theta = property(lambda self: self._whole.theta)
    truth = property(lambda self: self._whole.truth)


class Metric(Plugin):
    """A measure of one trial, which a run averages over its trials.

    Override `of_trial`, and name the class with `register`. The first line of its docstring says
    in tables what it means.
    """

    kind = "metric"
    higher_is_better: ClassVar[bool] = False
    """Whether the run with the highest value wins."""
    by_difference: ClassVar[bool] = False
    """Compare runs by differences even where all values are positive, as for decibels."""
    heading: ClassVar[str] = ""
    """Its name in tables and sentences. By default, the registered name with spaces."""

    def of_trial(self, trial: Trial) -> float | None:
        """One real number, or None where the metric does not apply.

        Parameters
        ----------
        trial : Trial
            Its `y`, `innovation`, `theta` and `truth`. A trial that diverged is not passed.
        """
        raise NotImplementedError("it has no method of_trial(self, trial)")

    @classmethod
    def info(cls) -> MetricInfo:
        """The declaration that a run stores beside the value."""
        return MetricInfo(
            cls.name,
            str(cls.heading or cls.name.replace("_", " ")),
            cls.summary(),
            can_rank=True,
            higher_is_better=bool(cls.higher_is_better),
            needs="a finite value from of_trial for every trial",
            per_trial=True,
            by_difference=bool(cls.by_difference or cls.higher_is_better),
            shown_in=EVERYWHERE,
        )


class WholeTrials:
    """Keeps the chunks of a group of trials until it ends, if any metric needs them."""

    def __init__(
        self,
        metrics: Sequence[type[Metric]],
        other_truths: Sequence[float],
        again: Callable[[int], Trial] | None = None,
    ) -> None:
        self.metrics, self.again = metrics, again
        """`again` runs one of the trials anew. With it, only y and the innovations are kept."""
        self.other_truths = other_truths
        """Of the parameters that the estimator adds to those of the regressors."""
        self._chunks: dict[str, list[np.ndarray]] = {}

    def add(self, rows: Rows, out: Outputs, truth: np.ndarray | None) -> None:
        if not self.metrics:
            return
        series = {"y": rows.y, "innovation": out.innovation}
        if not self.again:
            series["theta"] = out.theta
        if truth is not None and not self.again:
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
                    found[metric.name][index] = _value_of(metric, self.trial(index))
        return found

    def trial(self, index: int) -> Trial:
        """In new arrays, which a metric is free to change."""
        series = {
            name: np.concatenate([chunk[index] for chunk in chunks])
            for name, chunks in self._chunks.items()
        }
        y, innovation = series["y"], series["innovation"]
        if y.shape[1] == 1:
            y, innovation = y[:, 0], innovation[:, 0]
        if self.again:
            return _FilterTrial(y, innovation, partial(self.again, index))
        return Trial(y, innovation, series["theta"], series.get("truth"))


def _value_of(metric: type[Metric], trial: Trial) -> float:
    """What a fresh instance makes of the trial. A fault is an error that names the plugin."""
    try:
        value: object = metric().of_trial(trial)
    except (Exception, SystemExit) as error:
        culprit = f"The metric plugin '{metric.name}' failed{_place(metric, error)}"
        raise_plugin_error(culprit, error)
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
