"""The contract for data. Each check gets a fresh plugin and an empty folder."""

from pathlib import Path

import numpy as np

from rlslab.data.base import DataSource
from rlslab.inputs.rows import refuse_infinity
from rlslab.job import Job, prepare
from rlslab.result import RunSpec
from rlslab.runner import result_of
from rlslab.testing.expect import describes_itself, require, same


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
    result = result_of(_job(data))
    require(result.status == "finished", "rls diverges on it")
    require(result.metrics["prediction_error"] is not None, "no row is scored")


CHECKS = (describes_itself, is_as_described, depends_only_on_seed_and_trial, can_be_estimated)
