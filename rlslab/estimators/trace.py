"""What `run` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def standardised(innovation: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return innovation / np.sqrt(np.where((variance > 0) & (variance < np.inf), variance, np.nan))


@dataclass(frozen=True)
class Trace:
    """One row for each step that was kept."""

    theta: np.ndarray
    """(T, n): the estimate after the step."""
    innovation: np.ndarray
    """(T,) or (T, m): the error before the step; NaN where the measurement is missing."""
    trace_p: np.ndarray
    """(T,): tr(P) after the step; inf while undetermined, NaN for an estimator without P."""
    names: tuple[str, ...]
    _kept: range = field(repr=False)
    _last: int = field(repr=False)
    innovation_variance: np.ndarray | None = None
    """With `details=True`: as predicted, in units of σ² unless a noise covariance was given."""
    gain_norm: np.ndarray | None = None
    """With `details=True`: the Euclidean (Frobenius) norm of K."""
    signals: dict[str, np.ndarray] = field(default_factory=dict)
    """The estimator's own series, such as `effective_lambda`."""
    stderr: np.ndarray | None = None
    """With `stderr=True`: (T, n); NaN for an estimator without a theory for it."""
    index: Any = None
    """The pandas index of the rows, if the input had one."""
    _is_exact: bool = field(default=False, repr=False)

    @property
    def step(self) -> np.ndarray:
        """(T,): how many rows the estimator had taken, this one included."""
        return np.minimum(np.arange(self._kept.start, self._kept.stop, self._kept.step), self._last)

    @property
    def recursive_residual(self) -> np.ndarray | None:
        """With `details=True`: e/√(its variance); NaN in rows that determine a new parameter.

        The residuals of an exact fit are 0, not its rounding errors.
        """
        if self.innovation_variance is None:
            return None
        residuals = standardised(self.innovation, self.innovation_variance)
        return np.where(np.isnan(residuals), residuals, 0) if self._is_exact else residuals

    def __len__(self) -> int:
        return len(self.trace_p)

    def to_frame(self) -> "pd.DataFrame":
        """A column for each parameter and each series, under the input's index and names."""
        import pandas as pd

        columns = list(zip(self.names, self.theta.T, strict=True))
        if self.stderr is not None:
            columns += zip((f"stderr_{name}" for name in self.names), self.stderr.T, strict=True)
        series = ("innovation", "trace_p", "innovation_variance", "gain_norm")
        columns += [(key, getattr(self, key)) for key in series if getattr(self, key) is not None]
        index = pd.Index(self.step, name="step") if self.index is None else self.index
        return frame_of([*columns, *self.signals.items()], index)


def frame_of(columns: list[tuple[str, np.ndarray]], index: Any = None) -> "pd.DataFrame":
    """A block's components get numbered columns, and a name that is taken gets an underscore."""
    import pandas as pd

    named: dict[str, np.ndarray] = {}
    for name, values in columns:
        for i, column in enumerate(values.T if values.ndim == 2 else [values], 1):
            key = f"{name}_{i}" if values.ndim == 2 else name
            while key in named:
                key += "_"
            named[key] = column
    return pd.DataFrame(named, index=index)
