"""Study files from Python."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from rlslab.cli.hydra_adapter.arguments import FlagParser
from rlslab.cli.hydra_adapter.command import Command
from rlslab.keys import messages_with_keys
from rlslab.lab.compare import choices_from, run_for_caller
from rlslab.lab.comparison import Comparison
from rlslab.progress import Progress


def run_study(
    name: str | os.PathLike[str],
    grid: Mapping[str, Any] | None = None,
    *,
    tracking: str | os.PathLike[str] | None = None,
    progress: bool | Progress = True,
    **keys: Any,
) -> Comparison:
    """Run a study, with the numbers of `python -m rlslab experiment=NAME`.

    Parameters
    ----------
    name : str or path
        A packaged study, or the path of a study file.
    grid : dict, optional
        Keys of the command line, each with a value or a list of them. They win over the study's.
    tracking : str or path, optional
        An output folder or the URI of an MLflow store. By default nothing is stored.
    progress : bool or function
        Show a bar on a terminal or in a notebook, or call `progress(done, total)`.
    **keys
        More keys, as in `trials=20`, `threads=2`, `fresh=True` or `metrics=["worst_error"]`.
    """
    flags = FlagParser().read([f"experiment={os.fspath(name)}"])
    with messages_with_keys():
        command = Command(flags, warnings.warn, given=choices_from({**keys, **(grid or {})}))
        with command.workspace(has_many_runs=True) as workspace:
            plans, study = command.checked_plans(), command.ranked_study
            return run_for_caller(plans, workspace.storing_in(tracking), study, progress)
