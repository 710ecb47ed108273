"""What a run is asked to do, and what it found. Both are plain data."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np

from rlslab import keys
from rlslab.data import audio
from rlslab.errors import InputError
from rlslab.estimators.state import REVISION
from rlslab.metrics import builtin
from rlslab.metrics.base import MetricInfo
from rlslab.result_types import Curves, Facts
from rlslab.runtime.trace import coefficient_table
from rlslab.settings import Plugin

if TYPE_CHECKING:
    import matplotlib.figure
    import pandas as pd

    from rlslab.models.model import Model

METRICS = tuple(builtin.POOLED)
"""The metrics that every result has, if only as None."""
MANY_NUMBERED, MANY_TAPS = 30, 6
"""More parameters of one kind than this, or more taps of a filter, are shown as a whole."""


class _InstanceName(str):
    """The name of a plugin that was given as an instance. Only the name is copied or stored."""

    instance: Plugin

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


@dataclass(frozen=True, init=False)
class RunSpec:
    """The description of one run: its estimator, its data and their settings.

    Parameters
    ----------
    estimator : str or Estimator
        A registered name, or an instance whose settings are used. Its state is not.
    data : str or data source
        A registered name, or what `make_data`, `from_frame` or `from_arrays` returned.
    estimator_settings, data_settings : dict
        Settings under their Python names, such as `lam`. They win over those of an instance,
        and those that are left out take their defaults.
    steps, trials, seed : int
        The size of a simulation, and what decides its data. Measured data ignore them.
    revision : int
        The revision of the built-in methods. A stored run keeps the one that computed it.
    interval : float, optional
        On measured data, add prediction intervals of this level, and their coverage.
    smooth : bool
        On measured data, add each row's estimate from all the rows. No metric depends on it.
    metrics : list of str
        Registered metrics to compute beside the built-in ones.
    derive : dict, optional
        Named expressions of the parameters and the sample time `dt`, to report beside them.
    """

    estimator: str
    data: str
    estimator_settings: dict[str, Any]
    data_settings: dict[str, Any]
    steps: int
    trials: int
    seed: int
    revision: int
    interval: float | None = None
    smooth: bool = False
    metrics: tuple[str, ...] = ()
    derive: dict[str, str] | None = None

    def __init__(
        self,
        estimator: str | Plugin = "rls",
        data: str | Plugin = "arx",
        estimator_settings: Mapping[str, Any] | None = None,
        data_settings: Mapping[str, Any] | None = None,
        steps: int = 2000,
        trials: int = 100,
        seed: int = 0,
        revision: int = REVISION,
        *,
        interval: float | None = None,
        smooth: bool = False,
        metrics: Sequence[str] = (),
        derive: Mapping[str, str] | None = None,
    ) -> None:
        vars(self).update(
            estimator=plugin_name("estimator", estimator),
            data=plugin_name("data", data),
            estimator_settings={**getattr(estimator, "settings", {}), **(estimator_settings or {})},
            data_settings={**getattr(data, "settings", {}), **(data_settings or {})},
            steps=steps,
            trials=trials,
            seed=seed,
            revision=revision,
            interval=interval,
            smooth=smooth,
            metrics=builtin.names_of(metrics),
            derive=(dict(derive) or None) if isinstance(derive, Mapping) else derive,
        )

    def as_dict(self) -> dict[str, Any]:
        """The fields as they are stored: `derive` only if it is set."""
        return {k: v for k, v in asdict(self).items() if k != "derive" or v is not None}

    @property
    def forgetting_factor(self) -> Any:
        """λ; None if the estimator has none, or a half-life in its place."""
        has_half_life = self.estimator_settings.get("half_life") is not None
        lam = self.estimator_settings.get("lam")
        return None if has_half_life and lam == 1 else lam

    @property
    def row_options(self) -> dict[str, Any]:
        """Those of `interval` and `smooth` that are asked for."""
        asked = {key: getattr(self, key) for key in keys.ROW_OPTIONS}
        return {key: value for key, value in asked.items() if value is not keys.ROW_OPTIONS[key]}

    def instance(self, kind: str) -> Plugin | None:
        """The "estimator" or the "data", if it was given as an instance."""
        return getattr(getattr(self, kind), "instance", None)

    def value_of(self, key: str) -> Any:
        """A setting by its key on the command line; None if the spec does not have it."""
        kind, name = keys.setting_of(key)
        return getattr(self, f"{kind}_settings").get(name)

    def with_value(self, key: str, value: Any) -> Self:
        """A copy with one setting changed, by its key on the command line."""
        kind, name = keys.setting_of(key)
        settings: Any = {**getattr(self, f"{kind}_settings"), name: value}
        return replace(self, **{f"{kind}_settings": settings})


def plugin_name(kind: str, plugin: Any) -> str:
    """The name of an estimator or of data, which may be given as an instance."""
    if isinstance(plugin, str):
        return plugin
    if not isinstance(plugin, Plugin) or plugin.kind != kind:
        remedy = {
            "estimator": "Give its name, or an instance such as rlslab.RLS(lam=0.99)",
            "data": "Give a name, or wrap your own with rlslab.from_frame or rlslab.from_arrays",
        }
        what = f"The class {plugin.__name__}" if isinstance(plugin, type) else type(plugin).__name__
        raise InputError(f"{what} cannot be the {kind}. {remedy[kind]}.")
    # An unregistered subclass must not pass for the plugin whose name it inherits.
    name = _InstanceName(vars(type(plugin)).get("name") or type(plugin).__name__)
    name.instance = plugin
    return name


@dataclass(frozen=True)
class Note:
    """Something that the user should know, in plain words and with its remedy."""

    code: str
    message: str
    is_warning: bool = True
    advice: str = ""
    """The end of the message, where that is advice which other runs could put to the test."""
    changes: Sequence[dict[str, Any]] = field(default=(), hash=False)
    """Each change that the advice recommends, by key. A value is None if none was tried."""

    def __post_init__(self) -> None:
        # A note that comes back from JSON equals the one that was stored.
        object.__setattr__(self, "changes", list(self.changes))

    def advising(self, advice: str, *changes: Mapping[str, Any]) -> Self:
        """With the advice added. Without any change, it says that nothing helped."""
        message = f"{self.message} {advice}".strip()
        return replace(self, message=message, advice=advice, changes=list(map(dict, changes)))

    def without_advice(self) -> "Note":
        return Note(self.code, self.message.removesuffix(self.advice).strip(), self.is_warning)


@dataclass(repr=False)
class Result:
    """The estimates, metrics and warnings of one run.

    In its arrays, NaN marks a value that does not exist.
    """

    spec: RunSpec
    """The description of the run, with every setting filled in."""
    status: Literal["finished", "diverged", "failed"] = "finished"
    """"diverged" when any trial did; "failed" when there are no numbers, only `error`."""
    error: str | None = None
    """Why the run failed, if it did."""
    measured: bool = False
    """Whether the data were measured rather than simulated."""
    steps: int = 0
    """The number of steps in each trial."""
    trials: int = 0
    """The number of series. Measured data are one."""
    names: list[str] = field(default_factory=list)
    """The p parameters: one for each regressor, then any that the estimator adds."""
    theta: np.ndarray = field(default_factory=lambda: np.empty(0))
    """(p,) final estimates, the mean over the trials that finished. May be complex."""
    stderr: np.ndarray = field(default_factory=lambda: np.empty(0))
    """(p,) their standard errors."""
    truth: np.ndarray | None = None
    """(p,) final true values, the mean over the same trials."""
    metrics: dict[str, float | None] = field(default_factory=lambda: dict.fromkeys(METRICS))
    """The errors and fits by name, such as `prediction_error`. None means no finite value."""
    curves: Curves = field(default_factory=dict)
    """Values at up to 200 steps, with that axis first.

    `step` (from 1) and each metric of a simulation that applies. `param_error_low`,
    `param_error_high`, `trace_p_low` and `trace_p_high` bound the middle 80% of the trials. `theta`
    (points, p) is the first trial's estimate and `truth` its true value; `theta_mean` is the mean
    over trials. Where they apply: `stderr` (points, p) and `time` on measured data, `gain_norm`,
    `smoothed` and `smoothed_stderr` (points, p), `theory_param_error`, and the estimator's own
    signals, such as `effective_lambda`. With `derive`, the first trial's `derived.NAME`,
    `derived_stderr.NAME` and `derived_truth.NAME`. A filter has learning curves in decibels:
    `misalignment_db`, `erle_db`, and the mean squares `error_db` and `output_db`.
    """
    errors: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Squared errors for paired comparisons.

    Simulation: (trials,) means of `param_error`², or of `prediction_error`² without a truth;
    NaN for a trial that diverged. Measured data: the squared innovation for each row of the
    table up to the last fitted one; NaN for rows that are dropped, missing or in the start-up.
    A run on `audio` has none.
    """
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)
    """Series to plot, of at most about 1000 points each. Each `Diagnostic` lists its own."""
    facts: Facts = field(default_factory=lambda: Facts())
    """JSON values, each only where it applies. `Facts` lists them."""
    notes: list[Note] = field(default_factory=list)
    """The warnings and advice, each with a `code`, a `message` and `is_warning`."""
    seconds_per_sample: float | None = None
    """The estimator's own time for one step of one trial, compiling aside."""
    paired_errors: dict[str, np.ndarray] = field(default_factory=dict)
    """Like `errors`, for other metrics: a squared error for each held-out row, or each trial.

    `baseline_error` has one for each row of `errors`. A `Metric` has its value in each trial of a
    simulation, which is not squared, and so have `misalignment_db` and `erle_db`. On measured
    data, `erle_db` has the energy of the innovations in each block of the second half.
    """
    plugin_metrics: dict[str, MetricInfo] = field(default_factory=dict)
    """What each `Metric` among the `metrics` declared, so that it is known without its plugin."""

    def metric_info(self, name: str) -> MetricInfo:
        """A metric's heading and meaning, and how it ranks.

        Parameters
        ----------
        name : str
            A key of `metrics`.
        """
        return self.plugin_metrics.get(name) or builtin.DECLARED.get(name) or MetricInfo(name, name)

    @cached_property
    def model(self) -> "Model":
        """What a run on measured data has fitted, ready to predict, simulate, update and save.

        A result that comes from a store is fitted again, which needs its data.
        """
        from rlslab.runner import model_again

        return model_again(self)

    @cached_property
    def residual(self) -> np.ndarray:
        """Of a run on `audio`: the output less what the filter predicted, for every sample.

        A result that comes from a comparison or a store is run again, which needs its data.
        """
        from rlslab.runner import residual_again

        return residual_again(self)

    def write_residual(self, path: str | os.PathLike[str]) -> None:
        """Write `residual` as a WAV file, at the rate of the recording and without clipping.

        Parameters
        ----------
        path : str or path
            An earlier WAV file there is replaced, unless it is one of the run's own.
        """
        residual, facts = self.residual, self.facts["filter"]
        target = audio.free_path(path, audio.Audio(**self.spec.data_settings).files())
        audio.write(target, residual, facts["rate"], facts["bits"])

    def __getstate__(self) -> dict[str, Any]:
        # The model's estimator may be of a class that cannot be pickled.
        return {k: value for k, value in vars(self).items() if k not in ("model", "residual")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release lacks the later fields.
        vars(self).update(vars(Result(state["spec"])) | state)

    def coefficients(self, level: float = 0.95) -> "pd.DataFrame":
        """The final estimates with their standard errors and intervals, by parameter.

        Derived quantities are further rows. With bounds, `at_bound` marks those that are held.

        Parameters
        ----------
        level : float
            The share of such intervals that hold the true value.
        """
        names, values, stderr, truth = FinalValues.of(self)
        table = coefficient_table(names, values, stderr, level)
        if "constraints" in self.facts:
            table["at_bound"] = [name in self.facts["constraints"]["at_bound"] for name in names]
        return table if truth is None else table.assign(truth=truth)

    @property
    def derived(self) -> "pd.DataFrame | None":
        """With `derive`: the rows of `coefficients()` for the derived quantities."""
        return self.coefficients().iloc[len(self.names) :] if "derived" in self.facts else None

    def plot(self, figure: str | None = None) -> "matplotlib.figure.Figure":
        """Draw one of the figures of the run's report with Matplotlib.

        Parameters
        ----------
        figure : str, optional
            "estimates" (the default), "error", "innovations", "gain", "cusum", "output", …. A
            name that does not apply is refused with a list of those that do.
        """
        from rlslab.report.plots import plot_result

        return plot_result(self, figure)

    def __repr__(self) -> str:
        from rlslab.report.summary import summary_of

        return summary_of(self).as_text()

    def _repr_html_(self) -> str:
        from rlslab.report.summary import summary_of

        return summary_of(self).as_html()


def tap_groups(result: Result) -> dict[str, slice]:
    """Long runs of numbered parameters, each under a name such as "b1 to b256"."""

    def kind(place: int) -> object:
        found = re.fullmatch(r"(\D*)(\d{1,9})(.*)", result.names[place])
        return (found[1], int(found[2]) - place, found[3]) if found else place

    most = MANY_TAPS if "filter" in result.facts else MANY_NUMBERED
    runs = (list(places) for _, places in groupby(range(len(result.names)), kind))
    return {
        f"{result.names[run[0]]} to {result.names[run[-1]]}": slice(run[0], run[-1] + 1)
        for run in runs
        if len(run) > most
    }


class FinalValues(NamedTuple):
    """A result's parameters, followed by its derived quantities."""

    names: list[str]
    values: np.ndarray
    stderr: np.ndarray
    truth: np.ndarray | None

    @classmethod
    def of(cls, result: Result) -> Self:
        derived = result.facts.get("derived", {})
        rows = [(one["value"], one["stderr"], one["truth"]) for one in derived.values()]
        values, stderr, truth = np.array(rows, float).reshape(-1, 3).T
        return cls(
            [*result.names, *derived],
            np.append(result.theta, values),
            np.append(result.stderr, stderr),
            None if result.truth is None else np.append(result.truth, truth),
        )
