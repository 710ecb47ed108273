"""The rows after a history, with intervals for the noise and the parameters' error and drift."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.base import Estimator
from rlslab.estimators.state import outlook_of
from rlslab.models.prediction import Predictor
from rlslab.models.simulation import Course
from rlslab.models.structure import Columns
from rlslab.numerics.factors import eigen_root
from rlslab.numerics.filters import filtered

MOST_STEPS = 10_000
PATHS = 2000
"""That are sampled for a model that is not linear in its past outputs."""
NOISE_ROWS = 2000
"""The level of the noise comes from up to so many of the last errors."""
_FEWEST_ERRORS = 5


class Forecast(NamedTuple):
    forecast: np.ndarray
    low: np.ndarray
    high: np.ndarray


class _Doubt(NamedTuple):
    """Standard deviations, and roots of covariances."""

    noise: float
    error: np.ndarray
    """Of the parameters."""
    drift: np.ndarray
    """Of their change in one row."""


def forecast(
    estimator: Estimator, predictor: Predictor, columns: Columns, first: int, level: float
) -> Forecast:
    """For the rows from `first` on of one record, whose output is missing there."""
    structure, simulator = predictor.structure, predictor.simulator
    if any(map(np.iscomplexobj, (estimator.theta, *columns.values()))):
        raise InputError("Only real models forecast. Use predict.")
    history = {name: values[:first] for name, values in columns.items()}
    course, steps = Course.of(structure, history), len(columns[structure.y]) - first
    columns = {**columns, structure.y: _with_lags_filled(columns[structure.y], first, predictor)}
    expected = predictor.disturbances(course, steps)
    pulse = np.eye(1, steps)[0] * (np.nanmax(abs(course.y), initial=0) or 1.0)
    with np.errstate(all="ignore"):
        centre, moved = simulator.continued(columns, first, expected + np.array([0 * pulse, pulse]))
        whole = {**columns, structure.y: np.append(columns[structure.y][:first], centre)}
        x = structure.unscaled.samples(whole).x
        doubt, x = _doubt(estimator, predictor, course, x[-steps - 200 :]), x[-steps:]
        over, times = predictor.disturbance_filter
        if structure.is_linear_in_output:
            response = (moved - centre) / pulse[0]
            variance = np.cumsum(filtered(response, over, times) ** 2) * doubt.noise**2
            variance += _parameter_variance(response, x, doubt)
            half_width = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance)
            return Forecast(centre, centre - half_width, centre + half_width)
        draw = np.random.default_rng(0).standard_normal
        noise = filtered(doubt.noise * draw((steps, PATHS)), over, times)
        error = doubt.error @ draw((x.shape[1], PATHS))
        for step in range(steps):
            error += doubt.drift @ draw(error.shape) if doubt.drift.any() else 0.0
            noise[step] += x[step] @ error
        paths = simulator.continued(columns, first, expected + noise.T)
        return Forecast(centre, *np.nanquantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0))


def _with_lags_filled(y: np.ndarray, first: int, predictor: Predictor) -> np.ndarray:
    """A lost output in the history is interpolated."""
    structure, rows = predictor.structure, np.flatnonzero(~np.isnan(y[:first]))
    if first < structure.lags:
        raise InputError(
            f"The history has {first} rows with '{structure.y}', and the model looks back on "
            f"{structure.lags}. Give a longer history."
        )
    return np.append(np.interp(np.arange(first), rows, y[rows]), y[first:]) if len(rows) else y


def _doubt(estimator: Estimator, predictor: Predictor, history: Course, x: np.ndarray) -> _Doubt:
    """Scaled so that for rows like x, one step ahead is as uncertain as the last errors were."""
    errors, n = predictor.errors(estimator.recent_errors), x.shape[1]
    # With a drift, the present estimate says nothing of how well earlier rows were predicted.
    if not estimator.follows_change():
        own = history.y - predictor.run(history)
        errors = np.append(errors, own[np.isfinite(own)])[-NOISE_ROWS:]
    if len(errors) < _FEWEST_ERRORS:
        return _Doubt(np.inf, np.zeros((n, n)), np.zeros((n, n)))
    outlook, total = outlook_of(estimator), float(np.mean(errors**2))
    error, drift = (eigen_root(one[:n, :n])[0] for one in (outlook.error, outlook.drift))
    if not estimator.follows_change():
        return _Doubt(np.sqrt(total), _allowance(predictor, error) * error, drift)
    x = x[np.isfinite(x).all(axis=1)]
    own = ((x @ error) ** 2 + (x @ drift) ** 2).sum() / max(len(x), 1)
    noise = max(total - own, 0.0) if outlook.noise is None else outlook.noise
    scale = np.sqrt(total / ((noise + own) or 1.0))
    return _Doubt(scale * np.sqrt(noise), scale * error, scale * drift)


def _allowance(predictor: Predictor, error: np.ndarray) -> float:
    """For a series that may be a random walk, least squares errs twice as much as it says.

    That is Dickey and Fuller's distribution, by which A(1) lies up to 3 standard errors from 0.
    """
    stderr = np.linalg.norm(error[predictor.structure.terms.is_past_output].sum(axis=0))
    if predictor.noise.is_on_output or not stderr:
        return 1.0
    return float(np.interp((1 + predictor.a.sum()) / stderr, (3, 6), (2.0, 1.0)))


def _parameter_variance(response: np.ndarray, x: np.ndarray, doubt: _Doubt) -> np.ndarray:
    """An error of θ disturbs the equation in every row, and a step of θ in every later row."""
    steps, variance = len(x), np.zeros(len(x))
    for column in (x @ doubt.error).T:
        variance += np.convolve(response, column)[:steps] ** 2
    pushes = x @ doubt.drift
    for step in range(steps if doubt.drift.any() else 0):
        effects = np.cumsum(response[: step + 1, None] * pushes[step::-1], axis=0)
        variance[step] += (effects**2).sum()
    return variance
