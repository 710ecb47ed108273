"""From a log to a model: choose one, fit it, score it on held-out rows, and say how it went."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rlslab.analysis.candidates import Candidate
from rlslab.data.file import File
from rlslab.data.file_reading import FileReader
from rlslab.data.frame import Names, table_source
from rlslab.errors import InputError, warn_caller
from rlslab.estimators.base import Estimator
from rlslab.job import plugins_of, refuse_unsuited_times
from rlslab.keys import by_key
from rlslab.lab.compute import compute, compute_with_rows
from rlslab.lab.plan import Plan
from rlslab.lab.workspace import Workspace
from rlslab.models.model import Model
from rlslab.progress import Progress, chosen_progress
from rlslab.quoting import argument, command_line
from rlslab.report import build_report
from rlslab.report.summary import ModelSummary, described
from rlslab.result import RunSpec
from rlslab.result_types import RunnerUp
from rlslab.runtime.estimates import Derived, checked_derive
from rlslab.runtime.intervals import checked_level
from rlslab.selection.cautions import add_cautions
from rlslab.selection.choice import Choice, choose
from rlslab.selection.plants import Plant, Scored
from rlslab.selection.search_space import OPEN, SearchSpace, smallest_structure
from rlslab.tracking.record import Record, Sweep

HOLDOUT = 0.3


class IdentifiedModel(Model):
    """A `Model`, with the evidence on which `identify` chose it.

    Attributes
    ----------
    result : Result
        The run that fitted and scored it. `result.metrics` has the held-out fit, `result.notes`
        any warnings, and `result.facts["identify"]` the runners-up.
    """

    def __init__(self, record: Record) -> None:
        vars(self).update(vars(record.result.model))
        self.result, self._record, self._scored_rows = record.result, record, self.rows

    def report(self, folder: str | os.PathLike[str]) -> Path:
        """Write the run's report, and return its folder. Open `index.html` there.

        Parameters
        ----------
        folder : str or path
            An earlier report in it is replaced.
        """
        return build_report(Sweep([self._record]), Path(folder))

    def __repr__(self) -> str:
        is_as_scored = self.rows == self._scored_rows
        return ModelSummary(self.result).as_text() if is_as_scored else super().__repr__()


def identify(
    table: Any,
    y: str,
    u: Names = (),
    x: Names = (),
    *,
    holdout: float | None = None,
    validation: Any = None,
    estimator: str | Estimator | None = None,
    lam: float | None = None,
    interval: float | None = None,
    derive: Mapping[str, str] | None = None,
    tracking: str | os.PathLike[str] | None = None,
    progress: bool | Progress = True,
    **settings: Any,
) -> IdentifiedModel:
    """Find a model of a logged column: the simplest that is about as good as the best.

    With an input it chooses the delays, the orders, an integrator and any nonlinear terms, by the
    error of simulation. Without one it chooses the lags and an estimator that tracks change, by
    the error of prediction. Whatever is given stays fixed. A poor fit draws a warning.

    Parameters
    ----------
    table : DataFrame, dict or path, or a list of them
        The log, as `from_frame` or `data=file` takes it. A list holds separate records of a plant.
    y : str
        The column to explain.
    u : str or list of str
        The plant's inputs.
    x : str or list of str
        Columns that are regressors as they stand.
    holdout : float, optional
        The share of rows at the end that is only scored, and takes no part in the choice. By
        default it is 0.3, or 0 with a validation record.
    validation : DataFrame, dict or path, optional
        Another record of the same plant, to score the model on.
    estimator : str or Estimator, optional
        A name, or an instance whose settings are used.
    lam : float, optional
        The forgetting factor.
    interval : float, optional
        Score prediction intervals of this level, and draw them in the report.
    derive : dict, optional
        Named expressions of the chosen model's parameters and `dt`, to report beside them.
    tracking : str or path, optional
        An output folder or the URI of an MLflow store, to keep the run in.
    progress : bool or function
        Show a bar on a terminal or in a notebook, or call `progress(done, total)`.
    **settings
        Other settings of `data=file`, such as `na`, `nk`, `time`, `record` and `resample`.

    Examples
    --------
    >>> u = np.random.default_rng(0).standard_normal(300)
    >>> model = identify({"u": u[2:], "y": 1 + 3 * u[:-2]}, y="y", u="u")
    >>> model.equation
    'y(t) = 3 u(t-2) + 1'
    """
    settings |= {} if holdout is None else {"holdout": holdout}
    if "lambda" in settings:
        lam = settings.pop("lambda")
    # The orders come later, and without them some settings would be refused too soon.
    own = {key: value for key, value in settings.items() if key not in OPEN}
    data = table_source(table, validation, y=y, u=u, x=x, **own)
    fixed = by_key("data", settings) | ({} if lam is None else {"lambda": lam})
    if estimator is not None:
        spec = RunSpec(estimator)
        fixed = {"estimator": spec.estimator} | by_key("estimator", spec.estimator_settings) | fixed
    workspace = Workspace().storing_in(tracking)
    with chosen_progress(progress, "Trying models") as update:
        record, _ = identify_in(data, fixed, workspace, update, interval, derive)
    workspace.store(record)
    for note in record.result.notes:
        if note.is_warning:
            warn_caller(note.message)
    return IdentifiedModel(record)


def identify_in(
    data: File,
    fixed: Mapping[str, Any],
    workspace: Workspace,
    progress: Progress,
    interval: float | None,
    derive: Mapping[str, str] | None,
    config: Mapping[str, Any] | None = None,
) -> tuple[Record, Path | None]:
    """The chosen model as an ordinary run and, with a command's `config`, the file of its rows.

    `fixed` has the keys that the user gave; `data` is without those of `OPEN`.
    """
    data.refuse_no_output()
    interval = None if interval is None else checked_level(interval, "interval")
    derive = checked_derive(derive)
    if "data.holdout" not in fixed and not data.has_validation:
        data = data.replace(holdout=HOLDOUT)
    smallest = smallest_structure(data, fixed)
    reading = FileReader.of(data, smallest)
    recording = reading.recording(smallest)  # It refuses what a run would.
    space = SearchSpace(data, fixed, reading.log)
    refuse_unsuited_times(space.equation_estimator, recording)
    with threadpool_limits(1), np.errstate(all="ignore"):
        choice = choose(space, progress)
    candidate = choice.chosen.candidate
    settings = {key: candidate.structure.settings[key] for key in OPEN}
    source = data.replace(
        **settings, at_rest=candidate.at_rest, demean=candidate.demeans(space.log)
    )
    _refuse_underivable(derive, candidate)
    # A file is named by its settings, so that the run is the same as that of the command.
    spec = RunSpec(
        fixed.get("estimator") or candidate.estimator.name,
        File.name if type(source) is File else source,
        candidate.estimator.settings,
        source.settings,
        interval=interval,
        derive=derive,
    )
    plan = Plan(spec, context=config or {}).checked()
    if config:
        record, rows_file = compute_with_rows(plan, workspace, remedies=False)
    else:
        record, rows_file = compute(plan, remedies=False), None
    result = record.result
    if result.status != "finished":
        cause = next(note.message for note in result.notes if note.code == "diverged")
        raise InputError(f"The chosen model diverged on the whole log. {cause}")
    result.facts["identify"] = {
        "criterion": choice.criterion,
        "runners_up": [_standing(one, choice, result.model) for one in choice.runners_up],
        "command": _command(plan) if type(source) is File else None,
    }
    add_cautions(result, space, choice)
    return record, rows_file


def _refuse_underivable(derive: Mapping[str, str] | None, chosen: Candidate) -> None:
    structure, estimator = chosen.structure, chosen.estimator
    try:
        Derived(derive, estimator.parameter_names(structure.names))
    except InputError as error:
        model = described(structure.settings, estimator.name, estimator.settings)
        raise InputError(
            f"derive does not suit the chosen model ({model}). Correct it, or fix the orders for "
            f"which it was written with data.na, data.nb and data.nk. {error}"
        ) from None


def _standing(one: Scored, choice: Choice, model: Model) -> RunnerUp:
    structure, estimator = one.candidate.structure, one.candidate.estimator
    standing: RunnerUp = {
        "model": described(structure.settings, estimator.name, estimator.settings),
        "parameters": one.candidate.size,
        "error_ratio": one.error / choice.chosen.error if choice.chosen.error else None,
    }
    if isinstance(one, Plant):
        gains = one.fit.dynamics.gains_in(model.sample_time).tolist()
        standing["gain"] = [gain if math.isfinite(gain) else None for gain in gains]
        standing["is_rate"] = structure.integrator
    return standing


def _command(plan: Plan) -> str:
    """The ordinary command for the same run, with the settings that are not at their defaults."""
    keys: dict[str, Any] = {}
    for plugin in reversed(plugins_of(plan.spec)):
        defaults = {name: s.checked(s.default, name) for name, s in plugin.declared().items()}
        defaults |= {"p0": np.inf} if getattr(plugin, "starts_exactly", False) else {}
        changed = {name: v for name, v in plugin.settings.items() if v != defaults[name]}
        single_names = {
            k: v[0] for k, v in changed.items() if k in ("u", "x", "time") and len(v) == 1
        }
        keys |= {plugin.kind: plugin.name, **by_key(plugin.kind, changed | single_names)}
    keys |= plan.spec.row_options | ({"derive": plan.spec.derive} if plan.spec.derive else {})
    if plugins := plan.context.get("plugins"):
        keys["plugins"] = plugins
    return command_line(argument(key, value) for key, value in keys.items())
