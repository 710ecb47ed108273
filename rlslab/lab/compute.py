"""Compute checked plans in this process."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from rlslab import runner
from rlslab.data.base import Measured
from rlslab.errors import InputError, RlslabError
from rlslab.job import plugin_class
from rlslab.lab import locations
from rlslab.lab.plan import Plan
from rlslab.lab.plugin_errors import plugin_errors_named
from rlslab.lab.workspace import Workspace
from rlslab.tracking.provenance import provenance_of
from rlslab.tracking.record import Record

# The file reader keeps its last tables, and so must not run on two threads at once.
_reading = threading.Lock()


def compute(plan: Plan, **options: Any) -> Record:
    """The run's record. `options` go to `runner.run`."""
    if plan.error is not None:
        raise InputError(plan.error)
    with plugin_errors_named(plan.spec):
        with _reading:
            job = runner.prepare(plan.spec)
        before, now = plan.provenance, provenance_of(job)
        if (now.data_files, now.plugin_sources) != (before.data_files, before.plugin_sources):
            raise InputError(
                "A data file or a plugin changed while the command was running. "
                "Run it again, on a copy if the file is still being written."
            )
        return plan.record(runner.run(job, quiet=True, **options))


def compute_with_rows(
    plan: Plan, workspace: Workspace, **options: Any
) -> tuple[Record, Path | None]:
    """The record and, on measured data, the CSV file with its estimates for every row."""
    if plan.error is None and plugin_class(plan.spec, "data").is_delay_line:
        return compute(plan, threads=workspace.threads, **options), None
    name = f"{locations.unique_name()}-{plan.spec.estimator}.csv"
    path = workspace.output_dir / "estimates" / name
    with locations.rows_file(path) as write:
        record = compute(plan, on_rows=write, threads=workspace.threads, **options)
    return record, path if path.is_file() else None


def compute_or_fail(plan: Plan, **options: Any) -> Record:
    """For a sweep, in which a run that fails must not stop the others."""
    try:
        record = compute(plan, **options)
        # It is as long as the recording, and can be computed again for the run that wins.
        vars(record.result).pop("residual", None)
        return record
    except RlslabError as error:
        return plan.failure(str(error))
    except Exception as error:
        return plan.failure(f"{type(error).__name__}: {error}")


def compute_all(
    plans: Sequence[Plan], threads: int | None, on_work: Callable[[float], None] | None = None
) -> Iterator[Record]:
    """Records in the order of the plans. `on_work` gets how many are done, with their fractions.

    A simulation spreads its trials over the cores. Measured data are a single trial, so there
    the runs themselves go side by side.
    """
    workers = min(threads or runner.available_threads(), len(plans))
    cancelled, shares = threading.Event(), [0.0] * len(plans)

    def report(index: int, done: int, total: int) -> None:
        if cancelled.is_set():
            raise InterruptedError
        if on_work:
            shares[index] = done / total
            on_work(sum(shares))

    def compute_one(index: int, threads: int | None = 1) -> Record:
        return compute_or_fail(plans[index], threads=threads, progress=partial(report, index))

    if workers < 2 or not all(map(_can_share_the_process, plans)):
        yield from (compute_one(index, threads) for index in range(len(plans)))
        return
    # Two threads that enter one package by different modules can deadlock in importing it. This
    # loads every part of SciPy that a run or the compiler may ask for.
    import scipy.signal  # noqa: F401

    # Each run limits BLAS and then restores it, which must not lift another run's limit.
    with threadpool_limits(1), ThreadPoolExecutor(workers) as pool:
        try:
            yield from pool.map(compute_one, range(len(plans)))
        finally:
            cancelled.set()


def _can_share_the_process(plan: Plan) -> bool:
    """A user's plugin has not promised to be safe on threads."""
    if plan.error is not None:
        return True
    estimator, data = (plugin_class(plan.spec, kind) for kind in ("estimator", "data"))
    return issubclass(data, Measured) and data.is_built_in() and estimator.is_built_in()
