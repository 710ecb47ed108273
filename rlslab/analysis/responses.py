"""What a measured plant's model says of it: gains, time constants and responses, with errors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rlslab.analysis.first_trial import thinned
from rlslab.estimators.base import Estimator
from rlslab.models.dynamics import Dynamics, dynamics_of
from rlslab.models.model import Model
from rlslab.models.problem import Problem
from rlslab.models.terms import Lag
from rlslab.numerics.autoregression import Autoregression
from rlslab.numerics.batch import least_squares
from rlslab.numerics.filters import filtered

MOST_PARAMETERS = 200
FREQUENCIES = 150
LONGEST_STEP = 20_000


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
        scales = np.sqrt(estimator.P.diagonal())
        values, vectors = np.linalg.eigh(estimator.P / np.outer(scales, scales))
        return stderr[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    z, gradient, errors = equations
    seen = ~np.isnan(errors) & ~np.isnan(z).any(axis=1)
    weights = seen * np.maximum(
        estimator.settings.get("lam", 1.0) ** np.arange(len(z))[::-1], 1e-99
    )
    colour = Autoregression.of(np.where(weights > 0.01, errors, np.nan))
    # Orthonormal instruments give the same estimate, and keep the digits that products lose.
    basis = (
        np.linalg.qr(np.nan_to_num(z) * np.sqrt(weights)[:, None])[0] * np.sqrt(weights)[:, None]
    )
    spread = np.asarray(np.linalg.qr(filtered(basis[::-1], colour.d), mode="r")).T
    spread = spread * np.sqrt(colour.variance)
    if problem.rest_rows:
        # An error in the level of rest shifts every output, and the equation by A(1) times that.
        a = problem.structure.terms.denominator(estimator.theta)
        error = np.nanstd(errors) / np.sqrt(problem.rest_rows)
        error *= 1 if estimator.predicts_from_memory else 1 + a.sum()
        spread = np.column_stack([spread, error * basis.sum(axis=0)])
    return least_squares(basis.T @ np.nan_to_num(gradient), spread)


def standard_errors(
    function: Callable[[np.ndarray], np.ndarray], theta: np.ndarray, root: np.ndarray | None
) -> np.ndarray:
    """Of `function(theta)`, to first order. NaN where there is none."""
    centre, step = function(theta), 1e-3
    squares = np.zeros(centre.shape) + (np.nan if root is None else 0.0)
    for direction in () if root is None else root.T:
        ends = [function(theta + sign * step * direction) for sign in (1, -1)]
        is_smooth = ends[0].shape == ends[1].shape == centre.shape
        squares += ((ends[0] - ends[1]) / (2 * step)) ** 2 if is_smooth else np.nan
    return np.sqrt(squares)


def _equations(estimator: Estimator, problem: Problem) -> tuple[np.ndarray, ...] | None:
    """z, ψ and e for each fitted row."""
    fitted, theta = problem.fitted, estimator.theta
    x, y = fitted.x, fitted.y
    if criterion := estimator.prediction_error_criterion(x, y):
        errors, gradient, _ = criterion.linearised(theta)
        return gradient, gradient, np.where(criterion.seen, errors, np.nan)
    if estimator.is_instrumental_variables and (z := fitted.instruments) is not None:
        return z @ least_squares(z[fitted.usable], x[fitted.usable]), x, y - x @ theta
    if estimator.is_instrumental_variables:
        z = problem.simulator(theta).noise_free(x, y, theta)
        return (z, x, y - x @ theta) if abs(np.nan_to_num(z)).max() < 1e100 else None
    if estimator.is_least_squares() and not fitted.offers & estimator.accepts:
        return x, x, y - x @ theta
    return None


def describe(model: Model, problem: Problem) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The facts under `arx`, and the series to plot."""
    dynamics, unit, theta = model.dynamics, model.sample_time or 1.0, model.estimator.theta
    root = covariance_root(model.estimator, problem)

    def errors(of: Callable[[Dynamics], np.ndarray]) -> np.ndarray:
        return standard_errors(
            lambda other: of(dynamics_of(model.structure, other, model.ranges)), theta, root
        )

    facts = dynamics.facts(model.sample_time) | {
        "inputs": list(model.structure.u),
        "is_linearised": not model.structure.is_linear,
        "time_constants": model.time_constants.tolist(),
        "time_constants_stderr": _listed(unit * errors(lambda one: one.time_constants)),
        "static_gain_stderr": _listed(errors(lambda one: one.gains)),
    }
    if not dynamics.b:
        return facts, {}
    settling = 5 * dynamics.time_constants.max(initial=1.0) + 1.2 * model.structure.lags
    rows = round(min(max(settling, 10), max(problem.fitted_rows, 10), LONGEST_STEP))
    radians = np.geomspace(min(1 / rows, 0.03), math.pi, FREQUENCIES)
    response = dynamics.frequency_responses(radians)
    phase = np.unwrap(np.angle(response), axis=0) - radians[:, None] * dynamics.nk

    def relative(one: Dynamics) -> np.ndarray:
        return np.log(one.frequency_responses(radians) / response)

    step = {
        "step_time": unit * np.arange(rows),
        "step_response": dynamics.step_responses(rows),
        "step_response_stderr": errors(lambda one: one.step_responses(rows)),
    }
    return facts, thinned(step, 300) | {
        "bode_frequency": radians / (2 * math.pi * unit),
        "bode_gain": abs(response),
        "bode_log_gain_stderr": errors(lambda one: relative(one).real),
        "bode_phase": np.degrees(phase),
        "bode_phase_stderr": np.degrees(errors(lambda one: relative(one).imag)),
    }


def input_correlation(innovations: np.ndarray, problem: Problem) -> dict[str, np.ndarray]:
    """Of the innovations with each input, so many rows earlier. The band is a 95% half-width
    that allows for the colour of both."""
    structure, x = problem.structure, problem.fitted.x
    start = max(len(x) // 10, 2 * structure.size)
    reach = min(max(25, structure.lags + 10), (len(x) - start) // 5)
    if reach <= max(structure.nk):
        return {}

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
    return {
        "input_correlation": np.transpose(correlations),
        "input_correlation_band": 1.96 * np.sqrt(np.maximum(colours, 0.1) / count),
    }


def _listed(values: np.ndarray) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
