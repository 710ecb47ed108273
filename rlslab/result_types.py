"""What a `Result`'s facts, curves and diagnostics hold. All three are plain dicts at run time."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, ClassVar, Literal, NewType, NotRequired, Self, TypedDict

import numpy as np


class Resonance(TypedDict):
    frequency: float
    """The natural frequency, in cycles per unit of time."""
    frequency_stderr: float | None
    damping: float
    damping_stderr: float | None


class ArxFacts(TypedDict, total=False):
    """What a model with lags does. A simulation has only `poles` and `static_gain`."""

    poles: list[list[float]]
    """Each as [real, imaginary], the slowest first."""
    inputs: list[str]
    static_gain: list[float | None]
    """For each input. Here and in the standard errors, None means no finite value."""
    static_gain_stderr: list[float | None]
    has_integrator: bool
    """The gains are then rates, per unit of time."""
    time_constants: list[float]
    """In the unit of `sample_time` or, without one, in rows."""
    time_constants_stderr: list[float | None]
    dead_time: list[float]
    """For each input, in the same unit."""
    resonances: list[Resonance]
    numerators_in_s: list[list[float]]
    """Of a linear model of first or second order: one for each input, the highest power first."""
    denominator_in_s: list[float]
    sample_time: float
    is_linearised: bool
    """The model is nonlinear, and these hold in the middle of the fitted range."""


class TheoryFacts(TypedDict, total=False):
    param_error: float
    best_lambda: float | None


class WhitenessFacts(TypedDict):
    statistic: float
    p_value: float
    lags: int


class RunnerUp(TypedDict):
    model: str
    parameters: int
    error_ratio: float | None
    """Its error over that of the chosen model."""
    gain: NotRequired[list[float | None]]
    """For each input. A model of a series has none."""
    is_rate: NotRequired[bool]


class IdentifyFacts(TypedDict):
    criterion: str
    runners_up: list[RunnerUp]
    command: str | None
    """One that fits the chosen model again, if the data are a file."""


class DerivedFacts(TypedDict):
    """A derived quantity at the end, as the mean over the trials. None means no value."""

    value: float | None
    stderr: float | None
    truth: float | None
    error: float | None
    """The RMS distance from the truth in the last quarter of the steps."""


class ConstraintFacts(TypedDict):
    """Each with the number of trials that end so."""

    active: dict[str, int]
    at_bound: dict[str, int]
    """Parameters that are pinned, and derived quantities that depend on one."""


class FilterFacts(TypedDict, total=False):
    """Of an adaptive filter. A simulation has only `scaled`."""

    input: str
    rate: int
    bits: int
    """Of the output's samples."""
    scaled: dict[str, float]
    """The estimator's settings that were not given, as they follow from the input's power."""


class Facts(TypedDict, total=False):
    """JSON values, each only where it applies."""

    signals: list[str]
    """The curves that are the estimator's own, such as `effective_lambda`."""
    arx: ArxFacts
    whiteness: WhitenessFacts
    drift: list[float]
    """`Auto.drift` in the first trial."""
    theory: TheoryFacts
    """Of least squares on independent regressors."""
    bound: dict[str, float]
    """The Cramér–Rao bound, by the metric that it limits."""
    reading: str
    """A line on how measured data were read."""
    output: str
    time_name: str
    equation: str
    output_std: float
    holdout_from: int
    """The first held-out step."""
    holdout_std: float
    simulation_diverged: bool
    identify: IdentifyFacts
    derived: dict[str, DerivedFacts]
    constraints: ConstraintFacts
    filter: FilterFacts


Curve = Literal[
    # The steps, from 1, and on measured data their times.
    "step",
    "time",
    # Metrics. The middle 80% of the trials lie between `_low` and `_high`.
    "param_error",
    "param_error_low",
    "param_error_high",
    "trace_p",
    "trace_p_low",
    "trace_p_high",
    "innovation_mean",
    "innovation_var",
    "innovation_lag1",
    "prediction_error",
    "nis",
    "diverged",
    "gain_norm",
    "theory_param_error",
    "bound_param_error",
    # Learning curves, in decibels. The last two are mean squares of the innovation and of y.
    "misalignment_db",
    "erle_db",
    "error_db",
    "output_db",
    # With a column for each parameter. All but `theta_mean` are of the first trial.
    "theta",
    "truth",
    "theta_mean",
    "stderr",
    "smoothed",
    "smoothed_stderr",
]
PluginCurve = NewType("PluginCurve", str)
"""A name that an estimator gives to its signal, or a metric to its curve."""
Curves = dict[Curve | PluginCurve, np.ndarray]


def derived_key(name: str, part: str = "value") -> PluginCurve:
    """The curve, column or MLflow metric for a field of a quantity's `DerivedFacts`."""
    return PluginCurve(f"derived.{name}" if part == "value" else f"derived_{part}.{name}")


def derived_columns(facts: Facts) -> dict[str, Any]:
    """Those fields that have a value, by `derived_key`."""
    return {
        derived_key(name, part): value
        for name, parts in facts.get("derived", {}).items()
        for part, value in parts.items()
        if value is not None
    }


@dataclass(frozen=True)
class Diagnostic:
    """The series that one analysis gives to plot.

    `Result.diagnostics` has the field `values` as NAME, and any other as NAME_FIELD.
    """

    name: ClassVar[str]

    @classmethod
    def key(cls, field: str) -> str:
        return cls.name if field == "values" else f"{cls.name}_{field}"

    @classmethod
    def of(cls, diagnostics: Mapping[str, np.ndarray]) -> Self | None:
        """None if the run lacks this analysis."""
        if any(f.default is MISSING and cls.key(f.name) not in diagnostics for f in fields(cls)):
            return None
        return cls(**{field.name: diagnostics.get(cls.key(field.name)) for field in fields(cls)})

    def by_key(self) -> dict[str, np.ndarray]:
        return {self.key(field): a for field, a in vars(self).items() if a is not None}

    def thinned(self, points: int = 1000) -> Self:
        """Series of one length, cut down to what a plot can show."""
        series = {field: a for field, a in vars(self).items() if a is not None}
        return replace(self, **{field: a[evenly(len(a), points)] for field, a in series.items()})


@dataclass(frozen=True, kw_only=True)
class OverTime(Diagnostic):
    step: np.ndarray
    time: np.ndarray | None = None
    """With `data.time`. It ends before the steps of a validation record, which have none."""

    def timed(self, times: np.ndarray | None) -> Self:
        """`times` has one for every step."""
        if times is None:
            return self
        return replace(self, time=times[self.step[self.step <= len(times)] - 1])


@dataclass(frozen=True)
class Spread(Diagnostic):
    """The standard deviation over the trials of each final estimate's error."""

    name = "spread"
    values: np.ndarray


@dataclass(frozen=True)
class Autocorrelation(Diagnostic):
    """Of the innovations, at lags 1, 2, …. Each `band` here is a 95% half-width."""

    name = "autocorrelation"
    values: np.ndarray
    band: np.ndarray


@dataclass(frozen=True)
class InputCorrelation(Diagnostic):
    """Of the innovations with each input (a column), at lags 0, 1, …."""

    name = "input_correlation"
    values: np.ndarray
    band: np.ndarray


@dataclass(frozen=True)
class Cusum(OverTime):
    """Both CUSUM tests on the first trial, and under its own name its `recursive_residual`."""

    name = "cusum"
    recursive_residual: np.ndarray
    values: np.ndarray
    band: np.ndarray
    squares: np.ndarray
    squares_low: np.ndarray
    squares_high: np.ndarray

    @classmethod
    def key(cls, field: str) -> str:
        return field if field == "recursive_residual" else super().key(field)


@dataclass(frozen=True)
class SimulatedOutput(OverTime):
    name = "output"
    measured: np.ndarray
    simulated: np.ndarray


@dataclass(frozen=True)
class StepResponse(Diagnostic):
    """With a column for each input, as in `Bode`."""

    name = "step"
    time: np.ndarray
    response: np.ndarray
    response_stderr: np.ndarray


@dataclass(frozen=True)
class Bode(Diagnostic):
    """In cycles per unit of time, and in degrees."""

    name = "bode"
    frequency: np.ndarray
    gain: np.ndarray
    log_gain_stderr: np.ndarray
    phase: np.ndarray
    phase_stderr: np.ndarray


@dataclass(frozen=True)
class Intervals(OverTime):
    """Prediction intervals, on rows from the whole record."""

    name = "interval"
    measured: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def to_plot(self) -> dict[str, np.ndarray]:
        """Of intervals on every row, those that a result keeps."""
        last = {field: a[-200:].copy() for field, a in vars(self).items() if a is not None}
        return self.thinned(600).by_key() | LastIntervals(**last).by_key()


class LastIntervals(Intervals):
    """The same on each of the last rows."""

    name = "last_interval"


def evenly(length: int, most: int) -> np.ndarray:
    """At most so many places, evenly spread from the first to the last."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)
