"""How uncertain a fitted model is, when its errors need not be white."""

from collections.abc import Callable

import numpy as np

from rlslab.analysis.autoregression import Autoregression
from rlslab.estimators.base import Estimator
from rlslab.models.problem import Problem
from rlslab.runtime.filters import filtered
from rlslab.runtime.prediction_error import least_squares

MOST_PARAMETERS = 200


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
