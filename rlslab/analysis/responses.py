"""What a measured plant's model says of it: gains, time constants and responses, with errors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rlslab.analysis.evidence import thinned
from rlslab.analysis.uncertainty import covariance_root, standard_errors
from rlslab.models.dynamics import Dynamics, dynamics_of
from rlslab.models.model import Model
from rlslab.models.problem import Problem
from rlslab.models.terms import Lag

FREQUENCIES = 150
LONGEST_STEP = 20_000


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
