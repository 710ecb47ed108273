"""What a measured plant's model says of it: gains, time constants and responses, with errors."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from rlslab.estimators.base import Estimator
from rlslab.models.continuous import Continuous, NoEquivalentError, dead_times, in_units
from rlslab.models.dynamics import Dynamics, dynamics_of
from rlslab.models.model import Model
from rlslab.models.problem import Problem
from rlslab.models.terms import Lag
from rlslab.numerics.autoregression import Autoregression
from rlslab.numerics.batch import least_squares
from rlslab.numerics.constraints import BOUNDS, CONSTRAINTS
from rlslab.numerics.factors import eigen_root
from rlslab.numerics.filters import filtered
from rlslab.result_types import ArxFacts, Bode, InputCorrelation, Resonance, StepResponse
from rlslab.runtime.estimates import Estimates

MOST_PARAMETERS = 200
FREQUENCIES = 150
LONGEST_STEP = 20_000
_STEP = 1e-3


class Responses:
    """Of a model with lags that has taken a problem's fitted rows."""

    def __init__(self, model: Model, problem: Problem, last: Estimates | None = None) -> None:
        """The `last` estimate tells which constraints are active."""
        self.model, self.dynamics, self.unit = model, model.dynamics, model.sample_time or 1.0
        self.root, self._is_held = covariance_root(model.estimator, problem), False
        if last and last.active():
            root, stderr, at_bound = (stack[0] for stack in last.covariance)
            self.root = root if (np.isfinite(stderr) | at_bound).all() else None
            self._is_held = bool(at_bound.any())
        settling = 5 * self.dynamics.time_constants.max(initial=1.0) + 1.2 * model.structure.lags
        self.rows = round(min(max(settling, 10), max(problem.fitted_rows, 10), LONGEST_STEP))

    def facts(self) -> ArxFacts:
        model, facts = self.model, poles_and_gains(self.dynamics, self.unit)
        facts["time_constants"] = model.time_constants.tolist()
        if model.sample_time:
            facts["sample_time"] = float(model.sample_time)
        facts |= self._transfer_functions()
        return facts | {
            "inputs": list(model.structure.u),
            "is_linearised": not model.structure.is_linear,
            "time_constants_stderr": _listed(self.unit * self._stderr(lambda d: d.time_constants)),
            "static_gain_stderr": _listed(self._stderr(lambda d: d.gains_in(self.unit))),
            "has_integrator": self.dynamics.integrator,
            "dead_time": (self.unit * dead_times(self.dynamics)).tolist(),
            "resonances": self._resonances(),
        }

    def _resonances(self) -> list[Resonance]:
        found = self.dynamics.resonances(self.unit).tolist()
        errors = map(_listed, self._stderr(lambda d: d.resonances(self.unit)) if found else ())
        return [
            Resonance(frequency=f, frequency_stderr=f_error, damping=d, damping_stderr=d_error)
            for (f, d), (f_error, d_error) in zip(found, errors, strict=True)
        ]

    def _transfer_functions(self) -> ArxFacts:
        structure = self.model.structure
        has_poles = len(self.dynamics.denominator) > 1
        if not (structure.u and structure.is_linear and has_poles and len(self.dynamics.a) <= 2):
            return {}
        try:
            system = Continuous.of(self.dynamics)
        except NoEquivalentError:
            return {}
        return {
            "numerators_in_s": in_units(system.numerators, self.unit).tolist(),
            "denominator_in_s": in_units(system.denominator, self.unit).tolist(),
        }

    def step(self) -> StepResponse:
        response = self.dynamics.step_responses(self.rows)
        stderr = self._stderr(lambda other: other.step_responses(self.rows))
        return StepResponse(self.unit * np.arange(self.rows), response, stderr).thinned(300)

    def bode(self) -> Bode:
        radians = np.geomspace(min(1 / self.rows, 0.03), math.pi, FREQUENCIES)
        response = self.dynamics.frequency_responses(radians)
        phase = np.unwrap(np.angle(response), axis=0) - radians[:, None] * self.dynamics.nk

        def relative(other: Dynamics) -> np.ndarray:
            return np.log(other.frequency_responses(radians) / response)

        return Bode(
            frequency=radians / (2 * math.pi * self.unit),
            gain=abs(response),
            log_gain_stderr=self._stderr(lambda other: relative(other).real),
            phase=np.degrees(phase),
            phase_stderr=np.degrees(self._stderr(lambda other: relative(other).imag)),
        )

    @cached_property
    def _moved(self) -> list[list[Dynamics]]:
        """With θ a small step to either side, along each axis of its covariance."""
        assert self.root is not None
        model, theta = self.model, self.model.estimator.theta
        return [
            [dynamics_of(model.structure, theta + move, model.ranges) for move in (step, -step)]
            for step in _STEP * self.root.T
        ]

    def _stderr(self, quantity: Callable[[Dynamics], np.ndarray]) -> np.ndarray:
        """To first order. NaN where there is none."""
        centre = quantity(self.dynamics)
        if self.root is None:
            return np.full(centre.shape, np.nan)
        squares = np.zeros(centre.shape)
        for pair in self._moved:
            up, down = map(quantity, pair)
            is_smooth = up.shape == down.shape == centre.shape
            squares += ((up - down) / (2 * _STEP)) ** 2 if is_smooth else np.nan
        # What only a bound keeps still is not known exactly.
        return np.sqrt(np.where(self._is_held & (squares == 0), np.nan, squares))


def poles_and_gains(dynamics: Dynamics, sample_time: float | None = None) -> ArxFacts:
    poles = [[pole.real, pole.imag] for pole in dynamics.poles.tolist()]
    return {"poles": poles, "static_gain": _listed(dynamics.gains_in(sample_time))}


def covariance_root(estimator: Estimator, problem: Problem) -> np.ndarray | None:
    """A matrix G with cov(θ) = G·Gᵀ, for an estimator that has taken the fitted rows.

    An estimate that solves Σ z·e = 0 has the covariance (Zᵀψ)⁻¹·ZᵀΣZ·(ψᵀZ)⁻¹, where ψ is the
    gradient of the prediction. Σ comes from an autoregressive model of the errors e. For other
    estimators it is their own P and standard errors. None if there are none.
    """
    stderr = estimator.stderr
    if stderr is None or not np.isfinite(stderr).all() or len(stderr) > MOST_PARAMETERS:
        return None
    equations = _equations(estimator, problem)
    if equations is None:
        if not (estimator.P.diagonal() > 0).all():
            return None  # The P of instruments is no covariance.
        return (stderr / np.sqrt(estimator.P.diagonal()))[:, None] * eigen_root(estimator.P)[0]
    z, gradient, errors = equations
    seen = ~np.isnan(errors) & ~np.isnan(z).any(axis=1)
    ages = np.arange(len(z))[::-1]
    weights = seen * np.maximum(estimator.settings.get("lam", 1.0) ** ages, 1e-99)
    colour = Autoregression.of(np.where(weights > 0.01, errors, np.nan))
    # Orthonormal instruments give the same estimate, and keep the digits that products lose.
    roots = np.sqrt(weights)[:, None]
    basis = np.linalg.qr(np.nan_to_num(z) * roots)[0] * roots
    spread = np.asarray(np.linalg.qr(filtered(basis[::-1], colour.d), mode="r")).T
    spread = spread * np.sqrt(colour.variance)
    if problem.rest_rows:
        # An error in the level of rest shifts every output, and the equation by A(1) times that.
        a = problem.structure.terms.denominator(estimator.theta)
        error = np.nanstd(errors) / np.sqrt(problem.rest_rows)
        error *= 1 if estimator.predicts_from_memory else 1 + a.sum()
        spread = np.column_stack([spread, error * basis.sum(axis=0)])
    return least_squares(basis.T @ np.nan_to_num(gradient), spread)


def _equations(estimator: Estimator, problem: Problem) -> tuple[np.ndarray, ...] | None:
    """z, ψ and e for each fitted row."""
    fitted, theta = problem.fitted, estimator.theta
    x, y = fitted.x, fitted.y
    if criterion := problem.criterion(estimator):
        errors, gradient, _ = criterion.linearised(theta)
        return gradient, gradient, np.where(criterion.seen, errors, np.nan)
    if estimator.is_instrumental_variables and (z := fitted.instruments) is not None:
        return z @ least_squares(z[fitted.usable], x[fitted.usable]), x, y - x @ theta
    if estimator.is_instrumental_variables:
        z = problem.noise_free(theta)
        return (z, x, y - x @ theta) if abs(np.nan_to_num(z)).max() < 1e100 else None
    limits = {setting.name: None for setting in (BOUNDS, CONSTRAINTS) if setting.of(estimator)}
    free = estimator.replace(**limits) if limits else estimator
    if free.is_least_squares() and not fitted.offers & estimator.accepts:
        return x, x, y - x @ theta
    return None


def input_correlation(innovations: np.ndarray, problem: Problem) -> InputCorrelation | None:
    """None for too short a log. The band allows for the colour of both series."""
    structure, x = problem.structure, problem.fitted.x
    start = max(len(x) // 10, 2 * structure.size)
    reach = min(max(25, structure.lags + 10), (len(x) - start) // 5)
    if reach <= max(structure.nk):
        return None

    def unit(series: np.ndarray) -> np.ndarray:
        centred = np.nan_to_num(series[start:] - np.nanmean(series[start:]))
        return centred / np.linalg.norm(centred)

    def products(late: np.ndarray, early: np.ndarray, lags: np.ndarray) -> np.ndarray:
        ends = ((max(lag, 0), max(-lag, 0)) for lag in lags.tolist())
        return np.array([late[i : len(late) - j] @ early[j : len(early) - i] for i, j in ends])

    e, lags, both = unit(innovations), np.arange(reach + 1), np.arange(-reach, reach + 1)
    newest = map(Lag, structure.u, structure.nk)
    inputs = [unit(x[:, structure.terms.places[lag]]) for lag in newest]
    count = np.count_nonzero(~np.isnan(innovations[start:]))
    colours = np.array([products(e, e, both) @ products(u, u, both) for u in inputs])
    correlations = [products(e, u, lags - nk) for u, nk in zip(inputs, structure.nk, strict=True)]
    band = 1.96 * np.sqrt(np.maximum(colours, 0.1) / count)
    return InputCorrelation(np.transpose(correlations), band)


def _listed(values: np.ndarray) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
