"""What a run is asked to do, and what it found. Both are plain data."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from rlslab.estimators.base import REVISION

METRICS = (
    "param_error",
    "trace_p",
    "innovation_mean",
    "innovation_var",
    "innovation_lag1",
    "prediction_error",
    "nis",
    "diverged",
)


@dataclass(frozen=True)
class RunSpec:
    """Everything but code and files that decides a run's numbers.

    Settings that are left out take their defaults. λ and P0 are the estimator's settings
    `lam` and `p0`. Measured data ignore `steps`, `trials` and `seed`.
    """

    estimator: str = "rls"
    data: str = "arx"
    estimator_settings: dict[str, Any] = field(default_factory=dict)
    data_settings: dict[str, Any] = field(default_factory=dict)
    steps: int = 2000
    trials: int = 100
    seed: int = 0
    revision: int = REVISION
    """Of the built-in methods. A stored run keeps the one that computed it."""


@dataclass(frozen=True)
class Note:
    """Something that the user should know, in plain words and with its remedy."""

    code: str
    message: str
    is_warning: bool = True


@dataclass
class Result:
    """A run's findings. In arrays NaN marks a value that does not exist."""

    spec: RunSpec
    """With every setting filled in."""
    status: Literal["finished", "diverged", "failed"] = "finished"
    """"diverged" when any trial did; "failed" when there are no numbers, only `error`."""
    error: str | None = None
    measured: bool = False
    steps: int = 0
    trials: int = 0
    names: list[str] = field(default_factory=list)
    """The p parameters: one for each regressor, then any that the estimator adds."""
    theta: np.ndarray = field(default_factory=lambda: np.empty(0))
    """(p,) final estimates, the mean over the trials that finished. May be complex."""
    stderr: np.ndarray = field(default_factory=lambda: np.empty(0))
    truth: np.ndarray | None = None
    """(p,) final true values, the mean over the same trials."""
    metrics: dict[str, float | None] = field(default_factory=lambda: dict.fromkeys(METRICS))
    """All of `METRICS`, then any that only measured data have. None: no finite value."""
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    """Values at up to 200 steps, with that axis first.

    `step` (from 1) and each of `METRICS` that applies. `param_error_low`, `param_error_high`,
    `trace_p_low` and `trace_p_high` bound the middle 80% of the trials. `theta` (points, p) is
    the first trial's estimate and `truth` its true value; `theta_mean` is the mean over trials.
    Where they apply: `stderr` (points, p) and `time` on measured data, `gain_norm`,
    `theory_param_error`, and the estimator's own signals, such as `effective_lambda`.
    """
    errors: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Squared errors for paired comparisons.

    Simulation: (trials,) means of `param_error`², or of `prediction_error`² without a truth;
    NaN for a trial that diverged. Measured data: the squared innovation for each row of the
    table up to the last fitted one; NaN for rows that are dropped, missing or in the start-up.
    """
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)
    """Series to plot, of at most about 1000 points each.

    `autocorrelation` of the innovations at lags 1, 2, …, and `autocorrelation_band` (a 95%
    half-width). Where the estimator has recursive residuals (of the first trial): `cusum_step`,
    `recursive_residual`, `cusum`, `cusum_band` (±), `cusum_squares`, `cusum_squares_low` and
    `cusum_squares_high`. For measured ARX data: `output_step`, `output_measured` and
    `output_simulated`.
    """
    facts: dict[str, Any] = field(default_factory=dict)
    """JSON values, each only where it applies.

    `reading` (a line), `output` and `time_name` (names), `holdout_from` (the first held-out
    step), `theory` {`param_error`, `best_lambda`}, `whiteness` {`statistic`, `p_value`, `lags`},
    `arx` {`poles`: [[re, im], …], `static_gain`: [one for each input], `time_constants`: […],
    `sample_time`}.
    """
    notes: list[Note] = field(default_factory=list)
    seconds_per_sample: float | None = None
    """The estimator's own time for one step of one trial, compiling aside."""
