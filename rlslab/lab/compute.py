"""Compute planned runs in this process."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from threadpoolctl import threadpool_limits

from rlslab import runner
from rlslab.data.base import Measured
from rlslab.errors import InputError, RlslabError
from rlslab.lab.plan import Plan
from rlslab.lab.plugin_errors import plugin_errors_named
from rlslab.tracking.provenance import provenance_of
from rlslab.tracking.record import Record

# The file reader keeps its last tables, and so must not run on two threads at once.
_reading = threading.Lock()


def compute(planned: Plan, **options: Any) -> Record:
    """The run's record. `options` go to `runner.result_of`."""
    if planned.setup is None:
        raise InputError(planned.error)
    with plugin_errors_named(planned.spec):
        with _reading:
            job = runner.prepare(planned.setup)
        before, now = planned.provenance, provenance_of(job)
        if (now.data_files, now.plugin_sources) != (before.data_files, before.plugin_sources):
            raise InputError(
                "A data file or a plugin changed while the command was running. "
                "Run it again, on a copy if the file is still being written."
            )
        return planned.record(runner.result_of(job, **options))


def compute_or_fail(planned: Plan, **options: Any) -> Record:
    """For a sweep, in which a run that fails must not stop the others."""
    try:
        return compute(planned, **options)
    except RlslabError as error:
        return planned.failure(str(error))
    except Exception as error:
        return planned.failure(f"{type(error).__name__}: {error}")


def compute_all(plans: Sequence[Plan], threads: int | None) -> Iterator[Record]:
    """Records in the order of the plans.

    A simulation spreads its trials over the cores. Measured data are a single trial, so there
    the runs themselves go side by side.
    """
    workers = min(threads or runner.available_threads(), len(plans))
    if workers < 2 or not all(map(_can_share_the_process, plans)):
        yield from (compute_or_fail(planned, threads=threads) for planned in plans)
        return
    cancelled = threading.Event()

    def stop_if_cancelled(done: int, total: int) -> None:
        if cancelled.is_set():
            raise InterruptedError

    def compute_one(planned: Plan) -> Record:
        return compute_or_fail(planned, threads=1, progress=stop_if_cancelled)

    # Each run limits BLAS and then restores it, which must not lift another run's limit.
    with threadpool_limits(1), ThreadPoolExecutor(workers) as pool:
        try:
            yield from pool.map(compute_one, plans)
        finally:
            cancelled.set()


def _can_share_the_process(planned: Plan) -> bool:
    """A user's plugin has not promised to be safe on threads."""
    setup = planned.setup
    return setup is None or (
        isinstance(setup.data, Measured)
        and setup.data.is_built_in()
        and setup.estimator.is_built_in()
    )
