"""What an estimator's user gets: the trace of a run, and the table of its coefficients."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from rlslab.errors import warn_caller
from rlslab.runtime.estimates import Derived, Estimates
from rlslab.settings import number
from rlslab.tables import Summary, Table, numbers, words
from rlslab.text import counted, listed

if TYPE_CHECKING:
    import matplotlib.figure
    import pandas as pd

_SHOWN_PARAMETERS = 12
_LEVEL = number(0.95, "", above=0, below=1)


def standardised(innovation: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return innovation / np.sqrt(np.where((variance > 0) & (variance < np.inf), variance, np.nan))


class Deferred:
    """An array that is computed when it is first asked for, or pickled."""

    def __init__(self, value: np.ndarray | Callable[[], np.ndarray]) -> None:
        self._value = value

    def __call__(self) -> np.ndarray:
        value = self._value
        self._value = value = value if isinstance(value, np.ndarray) else value()
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (self(),)


@dataclass(frozen=True, repr=False)
class Trace:
    """The record of a run: the estimate and the prediction error at each step.

    In the shapes below, T is the number of steps that were kept, n the number of parameters, and
    m the number of measurements in a block.
    """

    theta: np.ndarray
    """(T, n): the estimate after the step."""
    innovation: np.ndarray
    """(T,) or (T, m): the error before the step; NaN where the measurement is missing."""
    trace_p: np.ndarray
    """(T,): tr(P) after the step; inf while undetermined, NaN for an estimator without P."""
    names: tuple[str, ...]
    _kept: range
    _last: int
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
    _is_exact: bool = False
    low: np.ndarray | None = None
    """With `interval=`: (T,), the lower end of y's prediction interval, from the rows before it."""
    high: np.ndarray | None = None
    """Its upper end. Both are infinite before the first five errors, and NaN where x is missing."""
    _derived: Mapping[str, np.ndarray] = field(default_factory=dict)
    _fit: Deferred | None = None
    """(T, 2): `sigma` and `r_squared`, which cost many times as much as the run."""
    _active: tuple[str, ...] = ()
    """The constraints that hold the last estimate."""
    _at_bound: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases had no derived quantities.
        vars(self).update({"_derived": {}} | state)

    @property
    def derived(self) -> "pd.DataFrame | None":
        """With `derive=`: each quantity as the columns NAME and stderr_NAME."""
        return frame_of(list(self._derived.items()), self._frame_index()) if self._derived else None

    @property
    def sigma(self) -> np.ndarray | None:
        """With `details=True`, for least squares: (T,), the noise level that the residuals show."""
        return self._fit()[:, 0] if self._fit else None

    @property
    def r_squared(self) -> np.ndarray | None:
        """Likewise R²: about the mean of y if x has a constant, and else about 0."""
        return self._fit()[:, 1] if self._fit else None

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
        columns = list(zip(self.names, self.theta.T, strict=True))
        if self.stderr is not None:
            columns += zip((f"stderr_{name}" for name in self.names), self.stderr.T, strict=True)
        series = ("innovation", "low", "high", "trace_p", "innovation_variance", "gain_norm")
        columns += [(key, getattr(self, key)) for key in series if getattr(self, key) is not None]
        columns += [*self.signals.items(), *self._derived.items()]
        if self._fit:
            columns += zip(("sigma", "r_squared"), self._fit().T, strict=True)
        return frame_of(columns, self._frame_index())

    def _frame_index(self) -> Any:
        import pandas as pd

        return pd.Index(self.step, name="step") if self.index is None else self.index

    def plot(self, figure: str | None = None) -> "matplotlib.figure.Figure":
        """Draw the estimates, or another series, over time with Matplotlib.

        Parameters
        ----------
        figure : str, optional
            "estimates" by default. A name that does not apply is refused with a list of those
            that do.
        """
        from rlslab.report.plots import plot_trace

        return plot_trace(self, figure)

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    def _summary(self) -> Summary:
        if not len(self):
            return Summary("Trace without rows")
        heading = f"Trace of {counted(len(self), 'row')}, up to step {self._last:,}"
        errors = abs(self.innovation[~np.isnan(self.innovation)])
        if errors.size:
            heading += f"; RMS innovation {np.hypot.reduce(errors) / np.sqrt(errors.size):.4g}"
        more = [column[-1] for column in self._derived.values()]
        names = [*self.names, *list(self._derived)[::2]]
        stderr = np.full(len(self.names), np.nan) if self.stderr is None else self.stderr[-1]
        last = [("estimate", np.append(self.theta[-1], more[::2]))]
        if not np.isnan(stderr := np.append(stderr, more[1::2])).all():
            last.append(("stderr", np.where(np.isnan(stderr), np.array(None), stderr)))
        table = named_rows("parameter", names, last, _SHOWN_PARAMETERS)
        if self._at_bound:
            marks = ["at bound" if name in self._at_bound else "" for name in names]
            table = replace(table, columns=[*table.columns, words("", marks[:_SHOWN_PARAMETERS])])
        closing = f"Active constraints: {listed(self._active, 8)}." if self._active else ""
        return Summary(heading, table, closing)


class FilterTrace(Trace):
    """A trace whose `innovation` has every sample. Its table and its plots show the kept rows."""

    def to_frame(self) -> "pd.DataFrame":
        """A column for each tap and each series, in the rows that were kept."""
        return self._thinned().to_frame()

    def plot(self, figure: str | None = None) -> "matplotlib.figure.Figure":
        """As `Trace.plot`, with the RMS of the innovations since the last kept row."""
        if not len(self):
            return super().plot(figure)
        starts = np.arange(len(self)) * self._kept.step
        squares = abs(self.innovation) ** 2
        sums = np.add.reduceat(np.nan_to_num(squares), starts)
        with np.errstate(invalid="ignore"):
            sizes = np.sqrt(sums / np.add.reduceat(~np.isnan(squares), starts, dtype=int))
        return replace(self._thinned(), innovation=sizes).plot(figure)

    def _thinned(self) -> Trace:
        return Trace(**vars(self) | {"innovation": self.innovation[self.step - self._last - 1]})


def named_rows(
    title: str, names: Sequence[str], columns: Iterable[tuple[str, np.ndarray]], most: int
) -> Table:
    """The table of a trace's summary: the first `most` names, each with its numbers."""
    shown = (numbers(name[:40], values[:most], "{:.6g}".format) for name, values in columns)
    left_out = max(len(names) - most, 0)
    return Table([words(title, names[:most], longest=40), *shown], left_out=left_out)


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


def coefficient_table(
    names: Sequence[str], theta: np.ndarray, stderr: np.ndarray | None, level: float
) -> "pd.DataFrame":
    """`estimate`, `stderr`, `low` and `high`. The last three are NaN without standard errors.

    The interval of a complex estimate holds for its real and its imaginary part separately.
    """
    import pandas as pd

    level = _LEVEL.checked(level, "level") or 0.0
    stderr = np.full(len(names), np.nan) if stderr is None else stderr
    reach = NormalDist().inv_cdf((1 + level) / 2) * stderr
    if np.iscomplexobj(theta):
        reach = np.repeat(reach / np.sqrt(2), 2).view(complex)
    columns = {"estimate": theta, "stderr": stderr, "low": theta - reach, "high": theta + reach}
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))


def estimates_table(
    names: Sequence[str], estimates: Estimates, level: float, derived: Derived | None = None
) -> "pd.DataFrame":
    """`coefficient_table` of the first estimate, with derived rows, and `at_bound` if it can be."""
    theta, stderr = estimates.theta[0], np.full(len(names), np.nan)
    stderr = stderr if estimates.stderr is None else estimates.stderr[0]
    if derived:
        values, errors = derived(estimates).reshape(-1, 2).T
        names = [*names, *derived.names]
        theta, stderr = np.append(theta, values), np.append(stderr, errors)
        if undefined := [derived.names[i] for i in np.flatnonzero(np.isnan(values))]:
            warn_caller(
                f"There is no value for {listed(undefined, 8)} at this estimate, as for the "
                "logarithm of a negative number. Check the signs, or keep them with bounds."
            )
    table = coefficient_table(names, theta, stderr, level)
    if estimates.constraints:
        more = derived.at_bound(estimates)[0] if derived else np.zeros(0, bool)
        table["at_bound"] = np.append(estimates.covariance.at_bound[0], more)
    return table
