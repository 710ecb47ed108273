"""The model that a run on measured data ends with, and how well it does on those data."""

import copy
import math
import warnings

import numpy as np

from rlslab.analysis import responses
from rlslab.analysis.candidates import drifts
from rlslab.analysis.evidence import Evidence, thinned
from rlslab.data.base import Recording
from rlslab.errors import DivergenceError
from rlslab.estimators.base import Estimator
from rlslab.models.feeding import fed
from rlslab.models.model import Model
from rlslab.models.problem import Problem
from rlslab.models.simulation import Simulated, Simulator, scores
from rlslab.result import Note, Result

# An unstable mode has diverged if it grows by this factor over the length of the log.
_DIVERGED_GROWTH = 2.0


def model_of(recording: Recording, problem: Problem, estimator: Estimator) -> Model:
    """New rows follow the fitted ones, unless held-out rows lie between: then lags fill anew."""
    structure, log = problem.structure, recording.log
    recent = np.full((structure.lags, len(structure.sources)), np.nan)
    if log and log.rows == log.fitted:
        columns = log.with_rest(structure, structure.lags)
        last = slice(len(columns[structure.y]) - structure.lags, None)
        recent = np.column_stack([columns[name][last] for name in structure.sources])
    rows = log.fitted if log else estimator.steps
    time, missing = recording.sample_time, recording.missing
    return Model(estimator, structure, time, missing, problem.ranges, recent, rows, recording.clock)


def score(model: Model, problem: Problem, evidence: Evidence, result: Result) -> None:
    """Add the model's scores, facts, plots and warnings to the result."""
    structure, theta = model.structure, result.theta[: model.structure.size]
    result.facts |= {"equation": model.equation, "output_std": _spread(problem.fitted.y)}
    if len(problem.held_out.y):
        x, y = problem.held_out.x, problem.held_out.y
        result.facts |= {"holdout_from": problem.fitted_rows + 1, "holdout_std": _spread(y)}
        _add_held_out(result, "prediction", y, x @ theta)
        if drifts(model.estimator) and not problem.is_separate:
            _add_held_out(result, "tracking", y, y - _later_innovations(model, problem))
    if structure.arx is None or np.iscomplexobj(theta):
        return
    result.facts["arx"], series = responses.describe(model, problem)
    if structure.u:
        innovations = evidence.series("innovation")[:, 0]
        result.diagnostics |= series | responses.input_correlation(innovations, problem)
        path = evidence.series("theta") if evidence.keeps_path else None
        _add_simulation(result, problem, _simulated(problem, theta, path, result.spec.revision))


def _spread(y: np.ndarray) -> float:
    present = y[~np.isnan(y)]
    return float(present.std()) if len(present) else 0.0


def _later_innovations(model: Model, problem: Problem) -> np.ndarray:
    try:
        with warnings.catch_warnings(action="ignore"):
            return fed(copy.deepcopy(model.estimator), problem.held_out).innovation
    except DivergenceError:
        return np.full(problem.held_out.y.shape, np.inf)


def _simulated(
    problem: Problem, theta: np.ndarray, path: np.ndarray | None, revision: int
) -> list[Simulated]:
    if revision > 1:
        return problem.simulated(theta, path)
    plain = Simulator(problem.structure, problem.ranges, bridges_gaps=False)
    return [plain.run(part.x, theta) for part in (problem.fitted, problem.held_out)]


def _add_held_out(result: Result, kind: str, y: np.ndarray, modelled: np.ndarray) -> None:
    error, fit = scores(y, modelled)
    _add_metrics(result, {f"holdout_{kind}_error": error, f"holdout_{kind}_fit": fit})
    squares = (abs(y - modelled) ** 2).reshape(len(y), -1).mean(axis=1)
    # Runs of the first revision were ranked without these, and still are.
    if result.spec.revision > 1:
        result.paired_errors[f"holdout_{kind}_error"] = squares


def _add_metrics(result: Result, values: dict[str, float]) -> None:
    result.metrics |= {name: v if math.isfinite(v) else None for name, v in values.items()}


def _add_simulation(result: Result, problem: Problem, parts: list[Simulated]) -> None:
    own, ahead = parts
    _add_metrics(result, {"simulation_fit": scores(problem.fitted.y, own.output)[1]})
    if len(ahead.output):
        _add_held_out(result, "simulation", problem.held_out.y, ahead.output)
    whole = Simulated(*map(np.concatenate, zip(*parts, strict=True)))
    y, offset = problem.samples.y, problem.structure.offsets.get(problem.structure.y, 0.0)
    series = {
        "output_step": np.arange(1, len(y) + 1),
        "output_measured": y + offset,
        "output_simulated": np.where(np.isinf(whole.output), np.nan, whole.output) + offset,
    }
    result.diagnostics.update(thinned(series))
    largest = max((math.hypot(*pole) for pole in result.facts["arx"]["poles"]), default=0.0)
    if problem.structure.is_linear:
        has_diverged = largest > _DIVERGED_GROWTH ** (1 / len(y))
    else:
        has_diverged = bool(whole.guarded.any() and not scores(y, whole.output)[1] > 0)
        has_diverged |= bool(
            ahead.guarded.any() and not scores(problem.held_out.y, ahead.output)[1] > 0
        )
    result.facts["simulation_diverged"] = has_diverged
    if whole.guarded.any():
        warning = Simulator(problem.structure, problem.ranges).guard_warning(whole)
        result.notes.append(Note("outside_range", warning))
    if largest >= 1:
        message = (
            "The estimated model is unstable, so its simulation and static gain mean little. "
            "Check the orders and the delay. If the output accumulates its input, as a tank's "
            "level does, model its change from row to row instead."
        )
        result.notes.append(Note("unstable", message))
