"""Predicting each row from the rows before it, with a model of the noise."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from rlslab.estimators.base import Estimator
from rlslab.models.simulation import Course, Simulator, Stretch
from rlslab.models.structure import Structure
from rlslab.numerics.autoregression import Autoregression
from rlslab.numerics.filters import NoiseModel, filtered, monic, stabilised

# The start is estimated anew whenever the rows have grown by this share.
_GROWTH = 0.1


@dataclass(frozen=True)
class Predictor:
    structure: Structure
    simulator: Simulator
    a: np.ndarray
    """The a's of the estimator's equation."""
    noise: NoiseModel = field(default_factory=NoiseModel)
    """Of that equation or its simulation; with an integrator, those are for the changes of y."""
    has_fitted_colour: bool = False
    """The estimator leaves the noise's colour open, and D is an autoregression of its errors."""

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        structure: Structure,
        simulator: Simulator,
        colour: np.ndarray | None,
    ) -> "Predictor":
        """Without a `colour` from all the fitted rows, the estimator's last errors give it."""
        plain = cls(structure, simulator, structure.terms.denominator(estimator.theta))
        noise = estimator.noise_model()
        if noise is None or estimator.revision < 3 or np.iscomplexobj(estimator.theta):
            return plain
        own = replace(plain, noise=noise)
        if not noise.is_white:
            return own
        if not structure.arx:
            return plain
        if colour is None:
            colour = Autoregression.of(own.errors(estimator.recent_errors)).d
        return replace(own, noise=replace(noise, d=colour), has_fitted_colour=True)

    @property
    def is_plain(self) -> bool:
        """Is a prediction just x·θ?"""
        noise = self.noise
        return noise.is_white and not (noise.is_on_output or self.structure.integrator)

    def run(self, course: Course) -> np.ndarray:
        """NaN in the rows whose lags are incomplete."""
        equation = course.x @ self.simulator.theta
        if self.noise.is_on_output and np.isrealobj(equation) and np.isrealobj(course.y):
            predicted = np.full(len(course.y), np.nan)
            for stretch in self.simulator.stretches(course, len(course.y)):
                predicted[stretch.rows] = self._along(stretch, course.y[stretch.rows])
            return np.where(np.isnan(equation), np.nan, predicted)
        if self.noise.is_white:
            return equation
        errors, ends = course.y - equation, pairwise([0, *course.starts, len(equation)])
        return equation + np.concatenate([self.noise.foretold(errors[i:j]) for i, j in ends])

    def errors(self, equation_errors: np.ndarray) -> np.ndarray:
        """Its own, in consecutive rows where y − x·θ had these values."""
        noise = self.noise
        plant = monic(self.a) if noise.is_on_output else np.ones(1)
        return filtered(
            equation_errors, np.convolve(plant, monic(stabilised(noise.c)))[1:], noise.d
        )

    def disturbances(self, history: Course, steps: int) -> np.ndarray:
        """What the noise is expected to add to the equation, in the rows after one record."""
        noise, is_on_output = self._noise_of_levels, self.noise.is_on_output
        errors = np.append(self._noise_in(history), np.full(steps, np.nan))
        errors = np.where(np.isnan(errors), noise.foretold(errors), errors)
        return (filtered(errors, np.empty(0), self._a_of_levels) if is_on_output else errors)[
            -steps:
        ]

    @property
    def disturbance_filter(self) -> tuple[np.ndarray, np.ndarray]:
        """The denominator and the numerator that make what the noise adds from its own errors."""
        noise = self._noise_of_levels
        plant = monic(self._a_of_levels) if noise.is_on_output else np.ones(1)
        return noise.d, np.convolve(plant, monic(noise.c))[1:]

    def colour_on(self, course: Course) -> np.ndarray | None:
        """D from these rows, if it is not the estimator's own."""
        if not self.has_fitted_colour:
            return None
        errors = self._noise_in(course)
        if self.noise.is_on_output and self.structure.integrator:
            errors = np.diff(errors)
        return Autoregression.of(np.where(np.isfinite(errors), errors, np.nan)).d

    def _noise_in(self, course: Course) -> np.ndarray:
        """The errors of the simulation or of the equation, whichever the noise is on."""
        if self.noise.is_on_output:
            return course.y - self.simulator.run(course, len(course.y)).output
        return course.y - course.x @ self.simulator.theta

    @property
    def _a_of_levels(self) -> np.ndarray:
        return self.simulator.structure.terms.denominator(self.simulator.theta)

    @property
    def _noise_of_levels(self) -> NoiseModel:
        if not (self.structure.integrator and self.noise.is_on_output):
            return self.noise
        return replace(self.noise, d=np.convolve(monic(self.noise.d), [1, -1])[1:])

    def _along(self, stretch: Stretch, measured: np.ndarray) -> np.ndarray:
        """A simulation, corrected for its start and its noise as the earlier outputs show them."""
        order = self.simulator.structure.na
        lags = np.full(order, stretch.level)
        simulated = np.append(lags, self.simulator.from_state(stretch.x, lags).output)
        errors, responses = measured - simulated, self.simulator.responses(len(stretch.x))
        seen = np.isfinite(errors)
        series = np.column_stack([responses, errors])
        foretold = self._noise_of_levels.foretold(np.where(seen[:, None], series, np.nan))
        news, predicted = series - foretold, simulated + foretold[:, -1]
        # The factor of least squares for the start, which begins as the prior's.
        factor, done = np.eye(order, order + 1), 0
        while order and done < len(measured):
            end = done + max(int(_GROWTH * done), 1)
            shift = np.linalg.solve(factor[:, :-1], factor[:, -1])
            predicted[done:end] += news[done:end, :-1] @ shift
            rows = np.vstack([factor, news[done:end][seen[done:end]]])
            factor, done = np.asarray(np.linalg.qr(rows, mode="r"))[:order], end
        return predicted
