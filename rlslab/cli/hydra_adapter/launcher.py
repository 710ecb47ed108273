"""The config's `hydra` node: its launcher takes the runs, and what would be idle is refused."""

import copy
import os
import shutil
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from rlslab.cli.hydra_adapter.arguments import escape
from rlslab.cli.hydra_adapter.composer import calling_hydra
from rlslab.errors import InputError
from rlslab.lab.locations import unique_name
from rlslab.lab.plan import Plan
from rlslab.lab.workers import Queue, end_with, supervise
from rlslab.lab.workspace import Receive, Workspace
from rlslab.runner import available_threads
from rlslab.tracking.outbox import PendingResult, Ticket

MOST_CLUSTER_TASKS = 256
"""Well below SLURM's usual limit of 1001 on an array. Past it, a task takes several runs."""
_DEFAULT_FOLDERS = {
    "run": "outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}",
    "sweep": "multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}",
}


class HydraLauncher:
    """A Hydra job costs tenths of a second, so one job is a worker that takes many runs."""

    def __init__(self, config: DictConfig, plugins: Sequence[str], workspace: Workspace) -> None:
        self.config, self.plugins, self.workspace = config, plugins, workspace
        target = config.hydra.launcher._target_
        self.is_joblib = target.endswith("JoblibLauncher")
        if target.endswith("SlurmLauncher") and shutil.which("sbatch") is None:
            raise InputError(
                "SLURM's sbatch is not on the PATH. Start the sweep on a login node of the "
                "cluster, or use hydra/launcher=joblib on this machine."
            )

    def __call__(self, runs: Sequence[tuple[Ticket, Plan]], outbox: Path, receive: Receive) -> None:
        config = copy.deepcopy(self.config)
        settings = config.hydra.launcher
        if self.is_joblib:
            workers = settings.n_jobs = min(len(runs), _local_workers(settings.n_jobs))
            lanes, threads = 1, max(1, available_threads() // workers)
        else:
            workers = lanes = min(len(runs), MOST_CLUSTER_TASKS)
            threads = settings.get("cpus_per_task") or 1
        folder = self.workspace.output_dir / "launches" / unique_name()
        queue = Queue(folder / "queue")
        queue.fill(runs, outbox, self.plugins, self.workspace.threads or threads, lanes)
        # The launcher blocks, and needs the main thread to stop its workers on Ctrl-C.
        with queue.collecting(receive) as arrived:
            problem = self._start(config, workers, queue)
        if problem and not arrived:
            raise InputError(
                f"The {config.hydra.runtime.choices['hydra/launcher']} launcher failed: {problem} "
                f"Check its hydra.launcher settings, and any logs in {folder}."
            )
        for ticket, plan in (run for run in runs if run[0].key not in arrived):
            cause = problem or "Its time or memory may have run out."
            message = f"The worker ended without a result. {cause} See the logs in {folder}."
            receive(PendingResult.pack(outbox, ticket, plan.failure(message)))
        # A cluster's logs are kept.
        shutil.rmtree(folder if self.is_joblib else queue.folder, ignore_errors=True)

    def _start(self, config: DictConfig, workers: int, queue: Queue) -> str | None:
        """What went wrong with the launcher itself, if anything did."""
        config.hydra.sweep.dir = escape(_chosen_folder(config, "sweep") or str(queue.folder.parent))
        context = HydraContext(_WorkerConfigs(), Callbacks(config))  # type: ignore[arg-type]
        # A cluster's tasks outlive the command on purpose; local workers end with it.
        task = partial(_work, queue, os.getpid() if self.is_joblib else None)
        with calling_hydra(config):
            launcher = Plugins.instance().instantiate_launcher(context, task, config)
        try:
            for outcome in launcher.launch([[f"+worker={i}"] for i in range(workers)], 0):
                _ = outcome.return_value
        except Exception as error:
            lines = str(error).strip().splitlines() or [type(error).__name__]
            return " ".join(lines if len(lines) < 4 else [lines[0], lines[-1]]).rstrip(".") + "."
        return None


def _local_workers(n_jobs: int) -> int:
    """As in joblib, -1 is a worker for each core, and -2 is one fewer."""
    if n_jobs == 0:
        raise InputError("hydra.launcher.n_jobs is 0. Give a number of workers, or -1 for all.")
    return n_jobs if n_jobs > 0 else max(1, available_threads() + 1 + n_jobs)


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


def _chosen_folder(config: DictConfig, mode: str) -> str | None:
    """hydra.run.dir or hydra.sweep.dir, if the user has set it."""
    node = config.hydra[mode]
    written: Any = OmegaConf.to_container(node)
    with calling_hydra(config):
        return None if written["dir"] == _DEFAULT_FOLDERS[mode] else node.dir


def unsupported(config: DictConfig, output_dir: Path, is_sweep: bool) -> Iterator[tuple[str, str]]:
    """Hydra's settings that would have no effect in rlslab, each with its alternative."""
    hydra, choices = config.hydra, config.hydra.runtime.choices
    mode, is_serial = "sweep" if is_sweep else "run", choices["hydra/launcher"] == "basic"
    folder = _chosen_folder(config, mode)
    # A launcher keeps its logs in hydra.sweep.dir.
    if folder and Path(folder).absolute() != output_dir and (is_serial or not is_sweep):
        same = f"'output_dir=${{hydra:{mode}.dir}}'"
        yield (
            f"hydra.{mode}.dir on its own",
            f"Everything is written under output_dir: set that, or {same}",
        )
    if hydra.job.chdir:
        yield "hydra.job.chdir", "Leave it out, and name the folder for results with output_dir"
    if hydra.output_subdir:
        yield "hydra.output_subdir", "Each run's config is stored in MLflow; --cfg job shows it"
    if hydra.callbacks:
        yield "hydra.callbacks", "Read format=json, or call rlslab.compare from Python"
    if hydra.verbose or any(
        choices[f"hydra/{log}"] not in ("none", "disabled")
        for log in ("job_logging", "hydra_logging")
    ):
        yield "hydra.verbose, job_logging or hydra_logging", "Its messages go to standard error"
    if not str(hydra.sweeper.get("_target_")).endswith(".BasicSweeper"):
        name = f"hydra/sweeper={choices['hydra/sweeper']}"
        yield name, "Sweep with -m, and search with a value of best, as in estimator.q=best"
    if hydra.sweeper.get("max_batch_size") is not None:
        yield "hydra.sweeper.max_batch_size", "Limit the launcher, as with hydra.launcher.n_jobs"
