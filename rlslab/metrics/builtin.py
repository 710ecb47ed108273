"""The built-in metrics, each declared once, and how a name finds its metric.

One that follows from the compiled sums is a function under `@pooled`, and gets a curve as well.
One that needs a whole trial is a registered `Metric`, and is computed when it is asked for.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rlslab import registry
from rlslab.errors import InputError, UnknownPluginError, suggest
from rlslab.kernels import bin_sums as of
from rlslab.metrics.base import EVERYWHERE, Metric, MetricInfo


@dataclass(frozen=True)
class Sums:
    """Pooled over the trials: of the end of a run, or with a last axis for a curve's points."""

    late: np.ndarray
    """The quantities of `kernels.bin_sums`, over the last quarter of the steps."""
    scored: np.ndarray
    """The same over all but the first tenth."""
    parts: int
    """Real numbers in one innovation: 2 for complex data."""
    squared_error: np.ndarray
    """The mean of ‖θ̂ − θ‖², or NaN without a truth."""
    trace_p: np.ndarray
    diverged: np.ndarray


Formula = Callable[[Sums], np.ndarray]

DECLARED: dict[str, MetricInfo] = {}
"""Those that every run has, where they apply."""
POOLED: dict[str, Formula] = {}


def declare(name: str, heading: str, meaning: str, **more: Any) -> None:
    DECLARED[name] = MetricInfo(name, heading, meaning, **more)


def pooled(heading: str, meaning: str, **more: Any) -> Callable[[Formula], Formula]:
    def add(formula: Formula) -> Formula:
        declare(formula.__name__, heading, meaning, **more)
        POOLED[formula.__name__] = formula
        return formula

    return add


@pooled(
    "parameter error",
    "RMS distance from the true parameters",
    can_rank=True,
    needs="true parameters, which a simulation has",
    shown_in=("page", "result"),
)
def param_error(sums: Sums) -> np.ndarray:
    return np.sqrt(sums.squared_error)


@pooled("tr(P)", "sum of P's diagonal, a measure of uncertainty", can_rank=True)
def trace_p(sums: Sums) -> np.ndarray:
    return sums.trace_p


@pooled("innovation mean", "mean of the one-step prediction errors", shown_in=())
def innovation_mean(sums: Sums) -> np.ndarray:
    return sums.late[of.SUM] / sums.late[of.COUNT]


@pooled("innovation variance", "their variance", can_rank=True)
def innovation_var(sums: Sums) -> np.ndarray:
    count = sums.late[of.COUNT]
    variance = np.maximum(sums.late[of.SQUARES] / count - innovation_mean(sums) ** 2, 0)
    return np.where(count > 1, variance, np.nan)


@pooled("lag-1 autocorrelation", "their autocorrelation; near 0 for white noise")
def innovation_lag1(sums: Sums) -> np.ndarray:
    late, mean, variance = sums.late, innovation_mean(sums), innovation_var(sums)
    lagged = (late[of.PAIR_PRODUCT] - mean * late[of.PAIR_SUM]) / late[of.PAIRS] + mean**2
    return np.clip(lagged / np.where(variance > 0, variance, np.nan), -1, 1)


@pooled(
    "prediction error",
    "their RMS, without the first tenth of the steps",
    can_rank=True,
    shown_in=("page", "result"),
)
def prediction_error(sums: Sums) -> np.ndarray:
    return np.sqrt(sums.parts * sums.scored[of.SQUARES] / sums.scored[of.COUNT])


@pooled("nis", "their variance over the predicted one; ideally 1")
def nis(sums: Sums) -> np.ndarray:
    return sums.late[of.NIS_SUM] / sums.late[of.NIS_COUNT]


@pooled("diverged", "trials that overflowed, and are left out above", shown_in=())
def diverged(sums: Sums) -> np.ndarray:
    return sums.diverged


def _held_out(
    kind: str, meaning: str, needs: str, error_in: Sequence[str] = (), fit_in: Sequence[str] = ()
) -> None:
    """An error, and the same as a fit. Each is shown on the page, and in the further places."""
    name, heading = f"holdout_{kind}", f"held-out {kind}"
    add = partial(declare, can_rank=True, needs=needs)
    add(f"{name}_error", f"{heading} error", meaning, shown_in=("page", *error_in))
    add(
        f"{name}_fit",
        f"{heading} fit (%)",
        "that error as a fit; 100% is perfect",
        ranks_as=f"{name}_error",
        shown_in=("page", *fit_in),
    )


# These judge the model of a run on measured data, and `analysis.measured` computes them.
_HELD_OUT = "data.holdout or a validation record"
_held_out(
    "prediction",
    "RMS one-step error on held-out rows",
    _HELD_OUT,
    error_in=("paper", "result"),
    fit_in=("terminal",),
)
_held_out(
    "tracking",
    "RMS one-step error while learning from them",
    "data.holdout, and an estimator that forgets",
)
_held_out(
    "simulation",
    "RMS simulation error on held-out rows",
    f"data.u, and {_HELD_OUT}",
    error_in=("paper",),
    fit_in=("terminal", "result"),
)
declare(
    "simulation_fit",
    "simulation fit (%)",
    "% fit of the output simulated from the inputs",
    can_rank=True,
    needs="measured data with data.u",
    misfit_heading="simulation misfit (%)",
)
declare(
    "baseline_error",
    "baseline error",
    "RMS error of repeating the last value",
    needs="measured data",
    shown_in=(),
)
declare(
    "holdout_baseline_error",
    "held-out baseline error",
    "RMS error of the last value on held-out rows",
    needs=_HELD_OUT,
    shown_in=(),
)
declare(
    "interval_coverage",
    "interval coverage",
    "share of rows inside their prediction interval",
    needs="interval",
    shown_in=EVERYWHERE,
)
declare(
    "interval_width", "interval width", "mean width of the prediction intervals", needs="interval"
)

# Declare further metrics below these lines: a user's plugin may have the name already, and wins.
registry.reserve("metric", *DECLARED)
# A metric is a column in tables of runs, beside these.
registry.reserve("metric", "run", "run_id", "label", "scenario", "status", "error", "sweep")
registry.reserve("metric", "estimator", "data", "lambda", "p0", "steps", "trials", "seed")
registry.reserve("metric", "interval", "smooth", "metrics", "seconds_per_sample", "rank", "score")
registry.reserve("metric", "ratio", "ratio_low", "ratio_high")
registry.reserve("metric", "difference", "difference_low", "difference_high")

declare(
    "derived_error",
    "error of derived quantities",
    "their RMS distance from the truth, as a share of it",
    can_rank=True,
    needs="derive, and true parameters, which a simulation has",
    shown_in=("page", "result"),
)

LEARNING = ("misalignment_db", "erle_db")
"""A filter has these, and any other run on request. `metrics.learning` computes them."""
_in_decibels = partial(
    declare, can_rank=True, per_trial=True, by_difference=True, shown_in=EVERYWHERE
)
_in_decibels(
    "misalignment_db",
    "misalignment (dB)",
    "‖θ̂ − θ‖² over ‖θ‖² in the last quarter, in dB",
    needs="true parameters that are not all 0, which a simulation has",
)
_in_decibels(
    "erle_db",
    "ERLE (dB)",
    "output power over error power in the second half, in dB",
    needs="an output that is not silent in the second half",
    higher_is_better=True,
)


def known() -> dict[str, MetricInfo]:
    """Every metric by name: the built-in ones, then the registered ones."""
    plugins: dict[str, Any] = registry.plugins("metric")
    return DECLARED | {name: plugin.info() for name, plugin in plugins.items()}


def names_of(metrics: Any) -> tuple[str, ...]:
    """A caller's `metrics` as names, each once. The plugins need not be loaded."""
    if metrics is None:
        return ()
    is_many = isinstance(metrics, Iterable) and not isinstance(metrics, str)
    return tuple(dict.fromkeys(map(_name_of, metrics if is_many else [metrics])))


def _name_of(metric: Any) -> str:
    if isinstance(metric, str):
        return metric
    plugin = metric if isinstance(metric, type) else type(metric)
    if not issubclass(plugin, Metric):
        raise InputError(f"metrics has {metric!r}, but takes names, as in metrics=[worst_error].")
    if registry.get("metric", plugin.name) is not plugin:
        raise InputError(f"The metric {plugin.__name__} needs a name. Add @rlslab.register(NAME).")
    if metric is not plugin and vars(metric) != vars(plugin()):
        raise InputError(
            f"A run stores only the name of the metric '{plugin.name}', so it cannot take "
            "settings. Register a subclass for each value."
        )
    return plugin.name


def plugins_for(names: Iterable[str]) -> list[type[Metric]]:
    """The classes that compute these metrics. One that every run has needs none."""
    found = []
    for name in names:
        if registry.get("metric", name) or name in registry.broken_plugins():
            found.append(registry.find("metric", name))
        elif name not in DECLARED:
            raise UnknownPluginError(
                f"There is no metric named '{name}'. {suggest(name, known())} "
                "If it is a plugin, load its file first."
            )
    return found


def with_ranked(metrics: Any, rank_by: Any) -> tuple[str, ...]:
    """The names of `metrics`, and `rank_by` if that is computed only on request."""
    named = names_of(rank_by) if isinstance(rank_by, str | type | Metric) else ()
    ranked = [name for name in named if registry.get("metric", name) or name in LEARNING]
    return names_of([*names_of(metrics), *ranked])
