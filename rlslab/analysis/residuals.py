"""Is the model right, and does it stay so? Tests on innovations and recursive residuals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.rls import RLS
from rlslab.runtime.rows import to_numbers

# By significance level: Brown, Durbin and Evans' constant for CUSUM, and the coefficients of
# Edgerton and Wells' expansion of the critical value for CUSUM of squares.
_CUSUM = {0.1: 0.850, 0.05: 0.948, 0.01: 1.143}
_CUSUM_SQUARES = {
    0.1: (1.2238734, -0.6700069, -0.7351697),
    0.05: (1.3581015, -0.6701218, -0.8858694),
    0.01: (1.6276236, -0.6703724, -1.2365861),
}


@dataclass(frozen=True)
class BandTest:
    """A path that stays between `low` and `high` while the parameters are constant."""

    rows: np.ndarray
    """The positions, from 0, of the residuals that were not NaN."""
    statistic: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def crossed(self) -> bool:
        return bool(((self.statistic < self.low) | (self.statistic > self.high)).any())


@dataclass(frozen=True)
class Whiteness:
    """Ljung and Box's test. A small `p_value` says that the series is autocorrelated."""

    statistic: float
    p_value: float
    lags: int
    autocorrelation: np.ndarray
    """At lags 1, 2, …."""


def recursive_residuals(X: Any, y: Any) -> np.ndarray:
    """w = e/√(1 + xᵀPx) for each row, from ordinary least squares on the rows before it.

    NaN where the row is missing or determines a new parameter, as the first n rows do. Those
    of an exact fit are 0, not its rounding errors.
    """
    residuals = RLS(p0=math.inf).run(X, y, details=True).recursive_residual
    assert residuals is not None
    return residuals


def cusum(residuals: Any, level: float = 0.05) -> BandTest:
    """Σw/sd(w), with the band ±a·(√N + 2i/√N) at the i-th of N recursive residuals."""
    rows, w = _present(residuals, level, 2)
    band = _CUSUM[level] * (len(w) + 2 * np.arange(1, len(w) + 1)) / math.sqrt(len(w))
    return BandTest(rows, np.cumsum(w) / w.std(ddof=1), -band, band)


def cusum_squares(residuals: Any, level: float = 0.05) -> BandTest:
    """The running share of Σw², with a band around the straight line i/N."""
    rows, w = _present(residuals, level, 8)
    half = len(w) / 2 - 1
    width = sum(c / half ** ((i + 1) / 2) for i, c in enumerate(_CUSUM_SQUARES[level]))
    line = np.arange(1, len(w) + 1) / len(w)
    return BandTest(rows, np.cumsum(w**2) / (w**2).sum(), line - width, line + width)


def _present(residuals: Any, level: float, fewest: int) -> tuple[np.ndarray, np.ndarray]:
    if level not in _CUSUM:
        raise InputError(f"There is no band for level={level}. Choose 0.1, 0.05 or 0.01.")
    w = to_numbers(residuals, "residuals")
    if w.ndim != 1 or np.iscomplexobj(w) or np.isinf(w).any():
        raise InputError("The residuals must be one real series without inf; NaN is left out.")
    rows = np.flatnonzero(~np.isnan(w))
    if len(rows) < fewest or np.ptp(w[rows]) == 0:
        raise InputError(
            f"This test needs at least {fewest} residuals that are not all equal. "
            "An exact fit leaves nothing to test."
        )
    return rows, w[rows]


def whiteness(innovations: Any, lags: int | None = None) -> Whiteness:
    """Test for autocorrelation at lags 1 to `lags`: by default 20, or a fifth of a short series.

    Missing values keep their place in time. Columns, and real and imaginary parts, are pooled.
    """
    e = to_numbers(innovations, "innovations")
    e = np.ascontiguousarray(e.reshape(len(e), -1) if e.size else np.empty((0, 1))).view(float)
    present = ~np.isnan(e)
    count = int(present.sum())
    lags = min(20, int(present.any(axis=1).sum()) // 5) if lags is None else lags
    if not 1 <= lags < len(e) or count < 3 or not 0 < np.ptp(e[present]) < np.inf:
        raise InputError(
            "A whiteness test needs five or more finite innovations that are not all equal, and "
            "fewer lags than rows. An exact fit leaves nothing to test."
        )
    centred = np.where(present, e - e[present].mean(), 0.0)
    centred /= abs(centred).max()
    shifts = range(1, lags + 1)
    products = np.array([(centred[lag:] * centred[:-lag]).sum() for lag in shifts])
    pairs = np.array([np.count_nonzero(present[lag:] & present[:-lag]) for lag in shifts])
    correlation = products / (centred**2).sum()
    statistic = float(count * (count + 2) * (correlation**2 / np.maximum(pairs, 1)).sum())
    return Whiteness(statistic, chi_square_tail(statistic, lags), lags, correlation)


def chi_square_tail(statistic: float, freedom: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, max(statistic, 0.0)))
