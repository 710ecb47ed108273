"""Comparing estimators from Python."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rlslab import registry
from rlslab.data.base import DataSource
from rlslab.errors import InputError, suggest, warn_caller
from rlslab.estimators.base import Estimator
from rlslab.keys import KINDS, SPEC_KEYS, setting_of, usual_key
from rlslab.lab.comparison import Comparison
from rlslab.lab.plan import RUN_KEYS, Plan, check_all, notes_on_unused, plan_for, refuse_unused
from rlslab.lab.study import Combination, Layer, Study
from rlslab.lab.sweep import run_sweep
from rlslab.lab.workspace import Workspace
from rlslab.metrics.builtin import names_of
from rlslab.progress import Progress, chosen_progress
from rlslab.ranking import criteria
from rlslab.report.remarks import in_brief
from rlslab.result import plugin_name
from rlslab.runner import checked_threads


def compare(
    estimators: str | Estimator | Iterable[str | Estimator] | Mapping[str, str | Estimator],
    data: str | DataSource | Iterable[str | DataSource] | Mapping[str, str | DataSource] = "arx",
    grid: Mapping[str, Any] | None = None,
    *,
    steps: int | None = None,
    trials: int | None = None,
    seed: int | None = None,
    interval: float | None = None,
    smooth: bool = False,
    metrics: str | Iterable[str] = (),
    derive: Mapping[str, str] | None = None,
    rank_by: str | None = None,
    tracking: str | os.PathLike[str] | None = None,
    fresh: bool = False,
    threads: int | None = None,
    progress: bool | Progress = True,
) -> Comparison:
    """Run each estimator on each set of data, over a grid of settings, and rank the runs.

    Parameters
    ----------
    estimators : name, instance, or a list or dict of them
        An instance runs afresh, with its own settings. The keys of a dict become the labels.
    data : name, data source, or a list or dict of them
        Sources come from `from_frame`, `from_arrays` and `make_data`.
    grid : dict, optional
        Keys of the command line, such as "lambda", "estimator.q" or "data.na", each with a list
        of values, one value, or "best" to search for it. Every combination is run, and a setting
        goes to the plugins that have it.
    steps, trials, seed : int, optional
        For simulations; by default 2000, 100 and 0.
    interval : float, optional
        On measured data, add prediction intervals of this level, and their coverage.
    smooth : bool
        On measured data, add each row's estimate from all the rows. The ranking ignores it.
    metrics : list of str, optional
        Registered metrics to compute beside the built-in ones. That of `rank_by` always is.
    derive : dict, optional
        Named expressions of the parameters and `dt`. A simulation scores them as `derived_error`.
    rank_by : str, optional
        The metric to rank by. By default it is the parameter error where the truth is known, the
        held-out simulation error of a plant with held-out rows, and else the prediction error.
    tracking : str or path, optional
        An output folder or the URI of an MLflow store. Runs are stored there and reused from
        there. By default nothing is written.
    fresh : bool
        Compute again what the store already holds.
    threads : int, optional
        By default, all the cores that the process may use. The numbers do not depend on it.
    progress : bool or function
        Show a bar on a terminal or in a notebook, or call `progress(done, total)`.

    Examples
    --------
    >>> found = compare(["rls", "ivrls"], "arx", grid={"lambda": [0.99, 1]}, trials=5)
    >>> found.table["label"][0]
    'ivrls lambda=1'
    """
    own = {"steps": steps, "trials": trials, "seed": seed}
    named = {**own, "interval": interval, "smooth": smooth or None, "derive": derive}
    given = choices_from({**{k: v for k, v in named.items() if v is not None}, **(grid or {})})
    rank_by = criteria.checked(given.pop("rank_by", [rank_by])[0])
    common = {"metrics": names_of(given.pop("metrics", [metrics])[0]), "rank_by": rank_by}
    for key in given:
        if key not in RUN_KEYS and setting_of(key)[0] not in KINDS:
            raise InputError(f"The grid has no key '{key}'. {_nearest_key(key)}")
    contenders, scenarios = _layers("estimator", estimators), _layers("data", data)
    study = Study(contenders=contenders, scenarios=scenarios, rank_by=rank_by)
    plans = [_plan(one, common) for one in study.combinations(given)]
    refuse_unused(plans, given)
    workspace = Workspace(fresh=fresh, threads=checked_threads(threads)).storing_in(tracking)
    return run_for_caller(check_all(plans), workspace, study, progress)


def choices_from(grid: Mapping[str, Any]) -> dict[str, list[Any]]:
    """A caller's grid as lists of plain values, under the usual keys."""
    choices = {}
    for key, values in grid.items():
        if key == "metrics":
            # The whole list is one value.
            values = [list(names_of(values))]
        is_many = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        listed = [_plain(value) for value in (values if is_many else [values])]
        if not listed:
            raise InputError(f"The grid gives '{key}' no value. List at least one.")
        choices["lambda" if key == "lam" else usual_key(str(key))] = listed
    return choices


def run_for_caller(
    plans: Sequence[Plan], workspace: Workspace, study: Study, progress: bool | Progress
) -> Comparison:
    """A sweep whose failures, idle keys and warnings go to Python's `warnings`."""
    for note in notes_on_unused(plans):
        warn_caller(note.message)
    with chosen_progress(progress, "Comparing") as update:
        found = run_sweep(plans, replace(workspace, progress=update), study)
    if errors := [result.error for result in found.results if result.status == "failed"]:
        warn_caller(f"{len(errors)} of {len(found.records)} runs failed: {errors[0]}")
    for message in in_brief(found.rankings, "warning"):
        warn_caller(message)
    return found


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _layers(kind: str, chosen: Any) -> tuple[Layer, ...]:
    labelled: list[tuple[str | None, Any]]
    if isinstance(chosen, Mapping):
        labelled = [(str(label), plugin) for label, plugin in chosen.items()]
    else:
        is_many = isinstance(chosen, Iterable) and not isinstance(chosen, str)
        # A DataFrame would pass for a list of names.
        is_many = is_many and not hasattr(chosen, "columns")
        labelled = [(None, plugin) for plugin in (chosen if is_many else [chosen])]
    if not labelled:
        raise InputError(f"There is no {kind} to compare. Give at least one.")
    return tuple(Layer(label, {kind: plugin}) for label, plugin in labelled)


def _plan(combination: Combination, common: dict[str, Any]) -> Plan:
    values = dict(combination.values)
    config = common | {key: values.pop(key) for key in SPEC_KEYS if key in values}
    for kind in KINDS:
        plugin = values.pop(kind)
        config[kind] = {"name": plugin_name(kind, plugin), **getattr(plugin, "settings", {})}
        if isinstance(plugin, str):
            registry.find(kind, plugin)
    for key, value in values.items():
        kind, name = setting_of(key)
        config[kind][name] = value
    return plan_for(config, combination.values, combination.label, combination.scenario)


def _nearest_key(key: str) -> str:
    for kind in KINDS:
        if any(key in plugin.declared() for plugin in registry.plugins(kind).values()):
            return f"Did you mean '{kind}.{key}'?"
    return suggest(key, [*RUN_KEYS, "estimator.NAME", "data.NAME"])
