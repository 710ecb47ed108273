"""What all checks share, and the short contracts for data and for metrics.

Each check gets a fresh plugin and an empty folder.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rlslab.data.arrays import from_arrays
from rlslab.data.base import DataSource
from rlslab.inputs.rows import refuse_infinity
from rlslab.job import Job, prepare
from rlslab.metrics.base import Metric
from rlslab.result import RunSpec
from rlslab.runner import run
from rlslab.settings import Plugin


def require(condition: Any, failure: str) -> None:
    """Unlike `assert`, this also works under `python -O`."""
    if not condition:
        raise AssertionError(failure)


def same(actual: Any, expected: Any, what: str, tolerance: float = 0.0) -> None:
    if actual is None or expected is None:
        require(actual is expected, f"{what} is missing on one side")
        return
    require(np.shape(actual) == np.shape(expected), f"{what} differs in shape")
    require(np.allclose(actual, expected, tolerance, tolerance, equal_nan=True), f"{what} differs")


@contextmanager
def refused(what: str) -> Iterator[None]:
    try:
        yield
    except ValueError:
        return
    raise AssertionError(f"{what} was not refused")


def describes_itself(plugin: Plugin, folder: Path) -> None:
    require(plugin.summary(), "the class has no docstring")
    for key, setting in plugin.declared().items():
        require(setting.help, f"the setting {key} has no help text")
    again = type(plugin)(**json.loads(json.dumps(plugin.settings)))
    require(again.settings == plugin.settings, "the settings change on the way through JSON")


def _job(data: DataSource, seed: int = 0) -> Job:
    return prepare(RunSpec("rls", data.name, {}, {**data.settings}, 120, 3, seed))


def _table(job: Job, trials: range, length: int) -> np.ndarray:
    """x and y side by side, with the axes (trial, time, component, column)."""
    rows = [chunk.rows for chunk in job.chunks(trials, length)]
    return np.concatenate([np.concatenate([r.x, r.y[..., None]], axis=3) for r in rows], axis=1)


def is_as_described(data: DataSource, folder: Path) -> None:
    job = _job(data)
    described, steps = job.description, 0
    require(len(set(described.names)) == described.shape.n, "each regressor needs its own name")
    for chunk in job.chunks(range(job.trials), 50):
        refuse_infinity(chunk.rows)
        require(chunk.rows.shape == described.shape, "the shape differs")
        require(chunk.rows.arrays().keys() - {"x", "y"} == described.offers, "the offers differ")
        require(chunk.truth is None or np.isfinite(chunk.truth).all(), "the truth is not finite")
        steps += chunk.rows.steps
    require(steps == job.steps, "the number of steps differs")


def depends_only_on_seed_and_trial(data: DataSource, folder: Path) -> None:
    job = _job(data)
    trials = range(job.trials)
    whole = _table(job, trials, job.steps)
    again = "the last trial, drawn again on its own (take all randomness from rng),"
    same(_table(_job(data), trials[-1:], job.steps), whole[-1:], again)
    same(_table(job, trials, 7), whole, "the data in other chunks")
    if job.recording is None and not np.array_equal(whole[0], whole[1], equal_nan=True):
        other = _table(_job(data, seed=1), trials, job.steps)
        require(not np.array_equal(other, whole, equal_nan=True), "the seed changes nothing")


def can_be_estimated(data: DataSource, folder: Path) -> None:
    result = run(_job(data), quiet=True)
    require(result.status == "finished", "rls diverges on it")
    require(result.metrics["prediction_error"] is not None, "no row is scored")


DATA_CHECKS = (describes_itself, is_as_described, depends_only_on_seed_and_trial, can_be_estimated)


def _value(metric: Metric, spec: RunSpec) -> float | None:
    return run(replace(spec, metrics=(metric.name,)), quiet=True).metrics[metric.name]


def _log(missing: slice = slice(0)) -> RunSpec:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 2))
    y = x.sum(axis=1) + 0.1 * rng.standard_normal(200)
    y[missing] = np.nan
    return RunSpec(data=from_arrays(x, y), estimator_settings={"p0": 100})


def gives_a_number_on_a_simulation(metric: Metric, folder: Path) -> None:
    value = _value(metric, RunSpec(trials=3))
    require(value is not None, "of_trial returned None, NaN or infinity")


def depends_only_on_the_trial(metric: Metric, folder: Path) -> None:
    spec = RunSpec(trials=3)
    same(_value(metric, spec), _value(metric, spec), "the value of a second run", 1e-12)


def works_without_a_truth(metric: Metric, folder: Path) -> str | None:
    """One that needs the truth returns None."""
    return "it has no value on measured data" if _value(metric, _log()) is None else None


def leaves_out_missing_values(metric: Metric, folder: Path) -> None:
    require(
        _value(metric, _log()) is None or _value(metric, _log(slice(3, None, 7))) is not None,
        "a missing row, whose innovation is NaN, spoils it; use functions such as np.nanmax",
    )


METRIC_CHECKS = (
    describes_itself,
    gives_a_number_on_a_simulation,
    depends_only_on_the_trial,
    works_without_a_truth,
    leaves_out_missing_values,
)
