"""Sharing a sweep's runs among workers, and accounting for every one of them afterwards."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from rlslab.errors import InputError
from rlslab.lab.locations import unique_name
from rlslab.lab.plan import Plan
from rlslab.lab.worker import Queue
from rlslab.lab.workspace import Workspace
from rlslab.runner import available_threads
from rlslab.tracking.outbox import PendingResult, Ticket

MOST_CLUSTER_TASKS = 256
"""Well below SLURM's usual limit of 1001 on an array. Past it, a task takes several runs."""


@dataclass(frozen=True)
class Workers:
    shares: list[range]
    """For each worker, the runs that it may take."""
    threads: int
    keeps_logs: bool

    @classmethod
    def on_cluster(cls, runs: int, threads: int) -> Self:
        tasks = min(runs, MOST_CLUSTER_TASKS)
        return cls([range(task, runs, tasks) for task in range(tasks)], threads, True)

    @classmethod
    def on_this_machine(cls, runs: int, n_jobs: int) -> Self:
        """As in joblib, an `n_jobs` of -1 is a worker for each core, and -2 is one fewer."""
        if n_jobs == 0:
            raise InputError("hydra.launcher.n_jobs is 0. Give a number of workers, or -1 for all.")
        cores = available_threads()
        count = max(1, min(runs, n_jobs + (cores + 1) * (n_jobs < 0)))
        return cls([range(runs)] * count, max(1, cores // count), False)

    def compute(
        self,
        runs: Sequence[tuple[Ticket, Plan]],
        outbox: Path,
        receive: Callable[[PendingResult], None],
        workspace: Workspace,
        plugins: Sequence[str],
        launcher: str,
        start: Callable[[Queue], str | None],
    ) -> None:
        """`start` runs the workers to their end, and returns what went wrong, if anything did."""
        folder = workspace.output_dir / "launches" / unique_name()
        queue = Queue(folder / "queue")
        queue.fill(runs, self.shares, outbox, plugins, workspace.threads or self.threads)
        # The launcher blocks, and needs the main thread to stop its workers on Ctrl-C.
        with queue.collecting(receive) as arrived:
            problem = start(queue)
        if problem and not arrived:
            raise InputError(
                f"The {launcher} launcher failed: {problem} "
                f"Check its hydra.launcher settings, and any logs in {folder}."
            )
        for ticket, planned in (run for run in runs if run[0].key not in arrived):
            cause = problem or "Its time or memory may have run out."
            message = f"The worker ended without a result. {cause} See the logs in {folder}."
            receive(PendingResult.pack(outbox, ticket, planned.failure(message)))
        shutil.rmtree(queue.folder if self.keeps_logs else folder, ignore_errors=True)
