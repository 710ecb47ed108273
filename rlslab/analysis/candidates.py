"""Trying a model on some data without the rest of a run: its estimate and its errors."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.base import Estimator
from rlslab.inputs.samples import Samples
from rlslab.models.columns import MeasuredColumns
from rlslab.models.dynamics import Dynamics, dynamics_of
from rlslab.models.problem import Problem, prepared, run_on
from rlslab.models.simulation import Simulator, scores
from rlslab.models.structure import Structure
from rlslab.numerics.batch import least_squares
from rlslab.numerics.prediction_error import CONVERGED
from rlslab.runtime.trace import Trace

PASSES = 50
"""Enough for `rpem` to reach its minimum; it stops when it has."""
# A mode that hardly decays within the log can imitate a drift of the output, and then gives a
# good fit with an absurd gain. From the first of these shares of the rows to the second, a time
# constant comes to count as this much more error.
SLOW_SHARES, SLOW_HANDICAP = (0.1, 0.25), 1.5


@dataclass(frozen=True)
class Candidate:
    structure: Structure
    estimator: Estimator = field(compare=False)
    at_rest: bool = False
    _method: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        # Estimators with the same settings make the same candidate.
        object.__setattr__(self, "_method", repr(self.estimator))

    @property
    def size(self) -> int:
        """The number of parameters, those of a noise model included."""
        return len(self.estimator.parameter_names(self.structure.names))

    def demeans(self, log: MeasuredColumns) -> bool:
        """Powers of a column with a large offset are nearly collinear, and hard to read."""
        structure = self.structure
        has_powers = max(structure.lag_degree, structure.input_degree) > 1
        return log.demean or (has_powers and structure.intercept)

    def fit(self, log: MeasuredColumns, converged: float = CONVERGED) -> "Fit":
        log = replace(log, demean=self.demeans(log), at_rest=self.at_rest)
        return Fit(Problem.on(log, self.structure), self._prepared, converged)

    @cached_property
    def _prepared(self) -> Estimator:
        return prepared(self.estimator, self.structure)


class Fit:
    """A `prepared` estimator on a problem's fitted rows."""

    def __init__(
        self, problem: Problem, estimator: Estimator, converged: float = CONVERGED
    ) -> None:
        self.problem, self.estimator = problem, estimator
        self.rows, self._converged = problem.fitted_rows, converged
        if problem.fitted.usable.sum() < 2 * Candidate(problem.structure, self.estimator).size:
            raise InputError("There are too few complete rows. Record more, or set low orders.")

    @cached_property
    def theta(self) -> np.ndarray:
        """The final estimate; by a batch solve where that gives the recursion's result."""
        estimator, fitted, settings = self.estimator, self.problem.fitted, self.estimator.settings
        x, y, rows = fitted.x, fitted.y, fitted.usable
        if estimator.looks_ahead() and (criterion := self.problem.criterion(estimator)):
            return replace(criterion, converged=self._converged).minimum(settings["passes"])
        is_plain = estimator.is_least_squares() and not fitted.offers & estimator.accepts
        if is_plain and settings.get("p0") == math.inf and not estimator.follows_change():
            return least_squares(x[rows], y[rows])
        return self._path[-1]

    @cached_property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.problem.structure, self.theta, self.problem.ranges)

    @cached_property
    def poles(self) -> np.ndarray:
        """Those that were estimated, which an integrator's is not."""
        return replace(self.dynamics, integrator=False).poles

    @property
    def handicap(self) -> float:
        """The factor that its slow modes put on its error."""
        poles = self.poles
        lifetimes = 1 / np.maximum(1 - abs(poles[poles.imag >= 0]), 1e-12)
        shares = lifetimes / self.problem.fitted_rows
        return float(np.interp(shares, SLOW_SHARES, (1.0, SLOW_HANDICAP)).prod())

    @property
    def simulator(self) -> Simulator:
        return Simulator.of(self.problem.structure, self.theta, self.problem.ranges)

    def simulation_scores(self) -> tuple[float, float]:
        """The error and the fit that a run would report: held out, if any rows are."""
        problem, path = self.problem, self._path if drifts(self.estimator) else None
        simulator = self.simulator
        simulator = replace(simulator, start_root=simulator.start_root_on(problem.fitted_course))
        rows = slice(problem.fitted_rows if len(problem.held_out.y) else 0, None)
        return scores(problem.outputs[rows], problem.simulated(simulator, path).output[rows])

    @cached_property
    def simulation_errors(self) -> np.ndarray:
        """For each of the log's rows. NaN in those that are not scored."""
        course, fitted = self.problem.course, len(self.problem.fitted_course.y)
        return course.y - self.simulator.scored(course, fitted).output

    def innovations(self) -> np.ndarray:
        """Of the fitted rows: one step ahead, while it learns."""
        return self._trace(self.problem.fitted).innovation

    @cached_property
    def _path(self) -> np.ndarray:
        return self._trace(self.problem.fitted).theta

    def _trace(self, samples: Samples) -> Trace:
        with warnings.catch_warnings(action="ignore"):
            return run_on(prepared(self.estimator, self.problem.structure), samples)


def drifts(estimator: Estimator) -> bool:
    """Does its last estimate describe only the last rows?"""
    return estimator.follows_change() and not estimator.looks_ahead()


def rms(errors: np.ndarray) -> float:
    """Of those that exist; infinite if none does."""
    present = errors[~np.isnan(errors)]
    with np.errstate(over="ignore"):
        return float(np.sqrt((abs(present) ** 2).mean())) if len(present) else math.inf
