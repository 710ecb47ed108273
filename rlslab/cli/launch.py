"""Hand runs to one of Hydra's launchers, and collect their results as they appear."""

import shutil
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig

from rlslab.cli import locations, worker
from rlslab.cli.composer import hydra_errors
from rlslab.cli.execute import failed
from rlslab.cli.overrides import escape
from rlslab.cli.request import Request
from rlslab.errors import InputError
from rlslab.runner import available_threads
from rlslab.tracking.outbox import Outbox, PendingResult, Ticket
from rlslab.tracking.record import Record

MOST_CLUSTER_TASKS = 256
"""Well below SLURM's usual limit of 1001 on an array. Past it, a task takes several runs."""
_POLL_SECONDS = 0.05


class Launcher:
    """A Hydra job costs tenths of a second, so one job is a worker that takes many runs."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.name = "basic"
        if request.composer.hydra_overrides or request.composer.config_name != "config":
            self.name = request.composer.compose().hydra.runtime.choices["hydra/launcher"]
        if self.name == "submitit_slurm" and shutil.which("sbatch") is None:
            raise InputError(
                "SLURM's sbatch is not on the PATH. Start the sweep on a login node of the "
                "cluster, or use hydra/launcher=joblib on this machine."
            )

    @property
    def is_serial(self) -> bool:
        return self.name == "basic"

    def run(
        self,
        runs: Sequence[tuple[Ticket, Record]],
        outbox: Outbox,
        receive: Callable[[PendingResult], None],
    ) -> None:
        """Call `receive` once for each run, from one thread at a time."""
        folder = locations.output_dir(self.request.config) / "launches" / locations.unique_name()
        config = self._config(folder)
        shares, threads = self._shares(config.hydra.launcher, len(runs))
        queue = worker.Queue(folder / "queue")
        plugins = self.request.config["plugins"]
        queue.fill(runs, shares, outbox.folder, plugins, self.request.config["threads"] or threads)
        waiting = {ticket.key: (ticket, record) for ticket, record in runs}
        seen: set[PendingResult] = set()
        ended = threading.Event()

        def collect() -> None:
            while True:
                is_last_look = ended.wait(_POLL_SECONDS)
                for pending in set(outbox.results()) - seen:
                    seen.add(pending)
                    # A task that the cluster restarts may deliver a run again.
                    if waiting.pop(pending.ticket.key, None):
                        receive(pending)
                if is_last_look:
                    return

        # The launcher blocks, and needs the main thread to stop its workers on Ctrl-C.
        with ThreadPoolExecutor(1) as pool:
            collector = pool.submit(collect)
            collector.add_done_callback(lambda _: queue.cancel())
            try:
                problem = self._launch(config, queue, len(shares))
            finally:
                queue.cancel()
                ended.set()
            collector.result()
        if problem and len(waiting) == len(runs):
            raise InputError(
                f"The {self.name} launcher failed: {problem} "
                f"Check its hydra.launcher settings, and any logs in {folder}."
            )
        for ticket, record in waiting.values():
            cause = problem or "Its time or memory may have run out."
            message = f"The worker ended without a result. {cause} See the logs in {folder}."
            receive(PendingResult.pack(outbox.folder, ticket, failed(record, message)))
        shutil.rmtree(folder if self.name == "joblib" else queue.folder, ignore_errors=True)

    def _config(self, folder: Path) -> DictConfig:
        composer = self.request.composer
        if any(item.startswith("hydra.sweep.dir=") for item in composer.hydra_overrides):
            return composer.compose()
        quoted = QuotedString(escape(str(folder)), Quote.single).with_quotes()
        return composer.compose([f"hydra.sweep.dir={quoted}"])

    def _shares(self, settings: DictConfig, count: int) -> tuple[list[range], int]:
        """The runs that each worker may take, and the threads that it may use."""
        if self.name != "joblib":
            tasks = min(count, MOST_CLUSTER_TASKS)
            shares = [range(task, count, tasks) for task in range(tasks)]
            return shares, settings.get("cpus_per_task") or 1
        import joblib

        if settings.n_jobs == 0:
            raise InputError("hydra.launcher.n_jobs is 0. Give a number of workers, or -1 for all.")
        if settings.n_jobs < 0:
            settings.n_jobs = max(1, available_threads() + 1 + settings.n_jobs)
        settings.n_jobs = workers = min(count, joblib.effective_n_jobs(settings.n_jobs))
        return [range(count)] * workers, max(1, available_threads() // workers)

    def _launch(self, config: DictConfig, queue: worker.Queue, workers: int) -> str | None:
        """What went wrong with the launcher itself, if anything did."""
        context = HydraContext(self.request.composer.loader, Callbacks(config))
        task = partial(worker.work, queue.folder)
        with hydra_errors():
            launcher = Plugins.instance().instantiate_launcher(context, task, config)
        try:
            for outcome in launcher.launch([[f"+worker={i}"] for i in range(workers)], 0):
                _ = outcome.return_value
        except Exception as error:
            lines = str(error).strip().splitlines() or [type(error).__name__]
            return " ".join(lines if len(lines) < 4 else [lines[0], lines[-1]]).rstrip(".") + "."
        return None
