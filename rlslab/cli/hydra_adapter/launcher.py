"""Hand runs to one of Hydra's launchers, and collect their results as they appear."""

import copy
import os
import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from rlslab.cli.hydra_adapter.arguments import escape
from rlslab.cli.hydra_adapter.composer import Composer, hydra_errors, hydra_resolver
from rlslab.cli.hydra_adapter.features import chosen_folder
from rlslab.errors import InputError
from rlslab.lab import worker
from rlslab.lab.locations import unique_name
from rlslab.lab.plan import Plan
from rlslab.lab.workspace import Workspace
from rlslab.runner import available_threads
from rlslab.tracking.outbox import PendingResult, Ticket

MOST_CLUSTER_TASKS = 256
"""Well below SLURM's usual limit of 1001 on an array. Past it, a task takes several runs."""


class HydraLauncher:
    """A Hydra job costs tenths of a second, so one job is a worker that takes many runs."""

    def __init__(self, composer: Composer, config: DictConfig, workspace: Workspace) -> None:
        self.composer, self.config, self.workspace = composer, config, workspace
        self.name = config.hydra.runtime.choices["hydra/launcher"]
        target = config.hydra.launcher._target_
        self.is_joblib = target.endswith("JoblibLauncher")
        if target.endswith("SlurmLauncher") and shutil.which("sbatch") is None:
            raise InputError(
                "SLURM's sbatch is not on the PATH. Start the sweep on a login node of the "
                "cluster, or use hydra/launcher=joblib on this machine."
            )

    def launch(
        self,
        runs: Sequence[tuple[Ticket, Plan]],
        outbox: Path,
        receive: Callable[[PendingResult], None],
    ) -> None:
        folder = self.workspace.output_dir / "launches" / unique_name()
        config = copy.deepcopy(self.config)
        config.hydra.sweep.dir = escape(chosen_folder(config, "sweep") or str(folder))
        shares, threads = self._shares(config.hydra.launcher, len(runs))
        queue = worker.Queue(folder / "queue")
        queue.fill(
            runs, shares, outbox, self.composer.plugin_files, self.workspace.threads or threads
        )
        # The launcher blocks, and needs the main thread to stop its workers on Ctrl-C.
        with queue.collecting(receive) as arrived:
            problem = self._launch(config, queue, len(shares))
        if problem and not arrived:
            raise InputError(
                f"The {self.name} launcher failed: {problem} "
                f"Check its hydra.launcher settings, and any logs in {folder}."
            )
        for ticket, planned in (run for run in runs if run[0].key not in arrived):
            cause = problem or "Its time or memory may have run out."
            message = f"The worker ended without a result. {cause} See the logs in {folder}."
            receive(PendingResult.pack(outbox, ticket, planned.failure(message)))
        shutil.rmtree(folder if self.is_joblib else queue.folder, ignore_errors=True)

    def _shares(self, settings: DictConfig, count: int) -> tuple[list[range], int]:
        """The runs that each worker may take, and the threads that it may use."""
        if not self.is_joblib:
            tasks = min(count, MOST_CLUSTER_TASKS)
            shares = [range(task, count, tasks) for task in range(tasks)]
            return shares, settings.get("cpus_per_task") or 1
        if settings.n_jobs == 0:
            raise InputError("hydra.launcher.n_jobs is 0. Give a number of workers, or -1 for all.")
        wanted = settings.n_jobs + (available_threads() + 1) * (settings.n_jobs < 0)
        settings.n_jobs = workers = max(1, min(count, wanted))
        return [range(count)] * workers, max(1, available_threads() // workers)

    def _launch(self, config: DictConfig, queue: worker.Queue, workers: int) -> str | None:
        """What went wrong with the launcher itself, if anything did."""
        context = HydraContext(_WorkerConfigs(), Callbacks(config))  # type: ignore[arg-type]
        # A cluster's tasks outlive the command on purpose; local workers end with it.
        task = partial(_work, queue, os.getpid() if self.is_joblib else None)
        with hydra_errors(), hydra_resolver(config):
            launcher = Plugins.instance().instantiate_launcher(context, task, config)
        try:
            for outcome in launcher.launch([[f"+worker={i}"] for i in range(workers)], 0):
                _ = outcome.return_value
        except Exception as error:
            lines = str(error).strip().splitlines() or [type(error).__name__]
            return " ".join(lines if len(lines) < 4 else [lines[0], lines[-1]]).rstrip(".") + "."
        return None


class _WorkerConfigs:
    """In place of Hydra's loader: a worker's runs are composed already, and wait in its queue."""

    def load_sweep_config(self, config: DictConfig, overrides: list[str]) -> DictConfig:
        config = copy.deepcopy(config)
        OmegaConf.update(
            config, "rlslab_worker", int(overrides[0].partition("=")[2]), force_add=True
        )
        return config


def _work(queue: worker.Queue, command_pid: int | None, config: DictConfig) -> None:
    if command_pid not in (None, os.getpid()):
        worker.end_with(command_pid)
    worker.supervise(queue, config.rlslab_worker)
