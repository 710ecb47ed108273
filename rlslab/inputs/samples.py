"""One series of regressors and outputs: what data give, and what a model makes of its columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rlslab.inputs import frames, labels
from rlslab.inputs.frames import Labels
from rlslab.inputs.rows import Rows, check_rows, to_numbers


@dataclass(frozen=True)
class Samples:
    """The regressors and outputs of one series of T steps, with n parameters.

    Time is the first axis of every array. NaN or a mask means that a value is missing.
    """

    x: np.ndarray
    """The regressors: (T, n), or (T, m, n) for blocks of m measurements."""
    y: np.ndarray
    """The outputs: (T,), or (T, m) for blocks."""
    theta: np.ndarray | None = None
    """The true parameters, (n,) or (T, n), where they are known."""
    instruments: np.ndarray | None = None
    weights: np.ndarray | float | None = None
    noise_cov: np.ndarray | float | None = None
    times: Any = None
    """(T,): numbers or dates, for `half_life`, `duration` and `q_per`. Without those, unused."""

    @property
    def offers(self) -> frozenset[str]:
        """Which of instruments, weights and noise covariance come with the samples."""
        return frozenset(self.offered) - {"times"}

    @property
    def offered(self) -> dict[str, Any]:
        """Those and the times, under the names that estimators take them by."""
        names = ("instruments", "noise_cov", "weights", "times")
        given = {name: getattr(self, name) for name in names}
        return {name: values for name, values in given.items() if values is not None}

    @property
    def usable(self) -> np.ndarray:
        """A mask of the scalar measurements in which nothing is missing."""
        return ~(np.isnan(self.y) | np.isnan(self.x).any(axis=1))

    def during(self, steps: slice) -> "Samples":
        """Some of the steps, without the true parameters."""
        # One weight or one noise covariance may serve all the steps.
        offered = {
            name: values[steps] if np.shape(values)[:1] == self.y.shape[:1] else values
            for name, values in self.offered.items()
        }
        return Samples(self.x[steps], self.y[steps], **offered)

    def rows(self) -> Rows:
        """The samples, checked and laid out for an estimator."""
        return check_rows(**self._matched({}).inputs)

    def columns(self) -> Mapping[str, Labels]:
        """The labels of those inputs that have any."""
        return self._matched({}).known

    def as_arrays(self, columns: Mapping[str, Labels]) -> "Samples":
        """Without masks or labels, and with labelled columns in the order given."""
        matched = self._matched(columns)
        arrays: dict[str, Any] = {
            name: value.values if name == "times" else to_numbers(value, name)
            for name, value in matched.inputs.items()
        }
        if self.theta is not None:
            truth = frames.read(self.theta, "theta").as_record()
            if "x" in matched.known:
                truth = labels.ordered(truth, matched.known["x"], "theta", "x has")
            arrays["theta"] = truth.values
        return Samples(**arrays)

    def _matched(self, columns: Mapping[str, Labels]) -> labels.Matched:
        return labels.match_rows({"x": self.x, "y": self.y, **self.offered}, columns)
