"""Hydra's settings that would have no effect in rlslab, each refused with its alternative."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rlslab.cli.hydra_adapter.composer import hydra_errors, hydra_resolver
from rlslab.errors import InputError

_DEFAULT_FOLDERS = {
    "run": "outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}",
    "sweep": "multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}",
}


def chosen_folder(config: DictConfig, mode: str) -> str | None:
    """hydra.run.dir or hydra.sweep.dir, if the user has set it."""
    node = config.hydra[mode]
    written: Any = OmegaConf.to_container(node)
    with hydra_errors(), hydra_resolver(config):
        return None if written["dir"] == _DEFAULT_FOLDERS[mode] else node.dir


def refuse_unsupported(config: DictConfig, output_dir: Path, is_sweep: bool) -> None:
    for name, alternative in _unsupported(config, output_dir, is_sweep):
        raise InputError(f"rlslab does not support {name}. {alternative}.")


def _unsupported(config: DictConfig, output_dir: Path, is_sweep: bool) -> Iterator[tuple[str, str]]:
    hydra, choices = config.hydra, config.hydra.runtime.choices
    mode, is_serial = "sweep" if is_sweep else "run", choices["hydra/launcher"] == "basic"
    folder = chosen_folder(config, mode)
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
