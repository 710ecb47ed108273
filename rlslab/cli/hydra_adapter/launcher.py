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
from rlslab.lab.plan import Plan
from rlslab.lab.workers import Queue, Workers, end_with, supervise
from rlslab.lab.workspace import Workspace
from rlslab.tracking.outbox import PendingResult, Ticket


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
        config = copy.deepcopy(self.config)
        settings = config.hydra.launcher
        if not self.is_joblib:
            workers = Workers.on_cluster(len(runs), settings.get("cpus_per_task") or 1)
        else:
            workers = Workers.on_this_machine(len(runs), settings.n_jobs)
            settings.n_jobs = len(workers.shares)
        start = partial(self._start, config, len(workers.shares))
        plugins = self.composer.plugins.files
        workers.compute(runs, outbox, receive, self.workspace, plugins, self.name, start)

    def _start(self, config: DictConfig, workers: int, queue: Queue) -> str | None:
        """What went wrong with the launcher itself, if anything did."""
        config.hydra.sweep.dir = escape(chosen_folder(config, "sweep") or str(queue.folder.parent))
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


def _work(queue: Queue, command_pid: int | None, config: DictConfig) -> None:
    if command_pid not in (None, os.getpid()):
        end_with(command_pid)
    supervise(queue, config.rlslab_worker)
