"""The coordinates in which the C computes: each signal less its centre, over its spread.

That saves the digits which offsets would cost in single precision. It is an exact change of the
parameters, because a model has all the lower powers of each of its products.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from rlslab.codegen.c_text import power_of_two
from rlslab.codegen.learning import Factor, Learning
from rlslab.models.model import Model
from rlslab.models.structure import Structure
from rlslab.models.terms import Constant, PastChange, Sign, Term


class Scale(NamedTuple):
    centre: float
    """In the column's own units, and so with any offset of the model."""
    spread: float


@dataclass(frozen=True)
class Scaling:
    structure: Structure
    terms: list[Term]
    """In the order of the C."""
    scales: dict[str, Scale]
    variance: float = 1.0
    """That of a usual row, which counts as 1 in the C."""
    is_complete: bool = False
    """Every signal has a spread from the data."""

    @classmethod
    def of(cls, model: Model, structure: Structure, learning: Learning) -> "Scaling":
        terms = [structure.terms[i] for i in learning.order]
        if learning.recursion == "nlms":
            # Its step depends on the units.
            return cls(structure, terms, {})
        seen, variance = _seen_by_factor(model, terms, learning)
        can_centre = isinstance(terms[0], Constant) and structure.intercept
        entries, scales = structure.entries, dict[str, Scale]()
        dummies = {name for entry in entries.categories for name in entries.dummies(entry)}
        for name in (name for name in {**seen, **model.ranges} if name not in dummies):
            offset = structure.offsets.get(name, 0.0)
            mean, spread = seen.get(name, (math.nan, 0.0))
            centre = mean + offset
            if name in model.ranges:
                low, high = model.ranges[name]
                centre = (low + high) / 2 if math.isnan(mean) else min(max(centre, low), high)
                spread = (high - low) / 2
            if not can_centre:
                centre, spread = offset, spread + abs(np.nan_to_num(centre - offset))
            spread = power_of_two(max(spread, 1e-6 * abs(centre)))
            if can_centre:
                # It has few digits, so that either precision holds it exactly.
                centre = float(np.float32(round(8 * np.nan_to_num(centre) / spread))) * spread / 8
            scales[name] = Scale(centre, spread)
        return cls(structure, terms, scales, variance, bool(seen))

    def scale(self, column: str) -> Scale:
        return self.scales.get(column, Scale(self.structure.offsets.get(column, 0.0), 1.0))

    @property
    def output(self) -> Scale:
        """What the equation explains is the centre plus the spread times the C's y."""
        shift = 0.0 if self.structure.integrator else self._shift(self.structure.y)
        return Scale(shift, self.scale(self.structure.y).spread)

    @cached_property
    def basis(self) -> np.ndarray:
        """B, which is lower triangular: Python's regressors are B times those of the C."""
        basis, places = np.zeros((len(self.terms),) * 2), {}
        for j, term in enumerate(self.terms):
            if isinstance(term, Sign | PastChange):
                basis[j, j] = 1.0 if isinstance(term, Sign) else self.output.spread
                continue
            places[tuple(sorted(term.reads))] = j
            parts = [
                ((self._shift(lag.column), None), (self.scale(lag.column).spread, lag))
                for lag in term.reads
            ]
            for chosen in itertools.product(*parts):
                if weight := math.prod(number for number, _ in chosen):
                    i = places[tuple(sorted(lag for _, lag in chosen if lag))]
                    basis[j, i] += term.sign * self.terms[i].sign * weight
        return basis

    def regressors(self, x: np.ndarray) -> np.ndarray:
        """From Python's, on the last axis and in the order of the C."""
        return solve_triangular(self.basis, x.T, lower=True).T

    def theta(self, theta: np.ndarray) -> np.ndarray:
        own = theta @ self.basis
        own[0] -= self.output.centre
        return own / self.output.spread

    @property
    def back(self) -> tuple[np.ndarray, np.ndarray]:
        """A matrix and a vector that take the C's θ to Python's."""
        inverse = self.regressors(np.eye(len(self.terms)))
        return self.output.spread * inverse, self.output.centre * inverse[:, 0]

    def variances(self, v: np.ndarray) -> np.ndarray:
        return v * self.basis.diagonal() ** 2 / self.variance

    def factor(self, factor: Factor) -> Factor:
        R = self.regressors(factor.R) * self.basis.diagonal()[:, None]
        return Factor(np.where(np.isinf(factor.v)[:, None], 0.0, R), self.variances(factor.v))

    def _shift(self, column: str) -> float:
        return self.scale(column).centre - self.structure.offsets.get(column, 0.0)


def _seen_by_factor(
    model: Model, terms: list[Term], learning: Learning
) -> tuple[dict[str, tuple[float, float]], float]:
    """Each signal's mean and deviation in the fitted rows, and the variance of a usual row."""
    structure, start = model.structure, learning.fitted
    variance, column, _ = learning.noise(structure) if start.factor else (1.0, None, 0)
    if start.factor is None or len(learning.drift):
        return {}, variance
    R, weights, rows = start.factor.R, start.factor.weights, max(float(learning.state["count"]), 1)
    has_mean = isinstance(terms[0], Constant) and weights[0] > 0
    total = weights[0] if has_mean else rows / variance
    rest = slice(int(has_mean), None)

    def moments(combination: np.ndarray) -> tuple[float, float]:
        parts = R @ combination
        return parts[0] * has_mean, math.sqrt(weights[rest] @ parts[rest] ** 2 / total)

    errors = model.estimator.recent_errors
    mean, deviation = moments(start.theta)
    deviation = math.hypot(deviation, math.sqrt(errors @ errors / max(len(errors), 1)))
    seen = {structure.y: (math.nan if structure.integrator else mean, deviation)}
    for term, unit in zip(terms, np.eye(len(terms)), strict=True):
        if len(term.reads) == 1 and not isinstance(term, Sign):
            seen.setdefault(term.reads[0].column, moments(unit))
    return seen, rows / total if column else variance
