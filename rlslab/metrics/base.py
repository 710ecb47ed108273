"""What a metric is: its declaration, and the class that a plugin derives from."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rlslab.settings import Plugin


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
        )
