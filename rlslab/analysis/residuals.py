"""Is the model right, and does it stay so? Tests on innovations and recursive residuals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.rls import RLS
from rlslab.inputs.rows import to_numbers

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
    """The result of a CUSUM test. With constant parameters, `statistic` should stay in the band."""

    rows: np.ndarray
    """The positions, from 0, of the residuals that were not NaN."""
    statistic: np.ndarray
    """The test statistic at each of those rows."""
    low: np.ndarray
    """The lower edge of the band."""
    high: np.ndarray
    """The upper edge of the band."""

    @property
    def crossed(self) -> bool:
        """Whether the statistic leaves the band anywhere."""
        return bool(((self.statistic < self.low) | (self.statistic > self.high)).any())


@dataclass(frozen=True)
class Whiteness:
    """Ljung and Box's test. A small `p_value` says that the series is autocorrelated."""

    statistic: float
    """Its distribution for white noise is χ² with `lags` degrees of freedom."""
    p_value: float
    """The probability of so large a statistic, if the series were white noise."""
    lags: int
    """The highest lag that was tested."""
    autocorrelation: np.ndarray
    """At lags 1, 2, …."""


def recursive_residuals(X: Any, y: Any) -> np.ndarray:
    """Each row's prediction error, scaled to have the variance of the noise.

    It is w = e/√(1 + xᵀPx), where e and P come from ordinary least squares on the earlier rows.
    It is NaN where the row is missing or determines a new parameter, as the first n rows do. If
    the model fits exactly, the residuals are 0 rather than rounding errors.

    Parameters
    ----------
    X : array_like or DataFrame
        The regressors, with a row for each step. No intercept is added.
    y : array_like
        The measurements.
    """
    residuals = RLS(p0=math.inf).run(X, y, details=True).recursive_residual
    assert residuals is not None
    return residuals


def cusum(residuals: Any, level: float = 0.05) -> BandTest:
    """The CUSUM test of Brown, Durbin and Evans, for a change in the parameters.

    The statistic is the cumulative sum of the residuals over their standard deviation. At the
    i-th of N residuals, the band is ±a·(√N + 2i/√N), where a depends on the level.

    Parameters
    ----------
    residuals : array_like
        The result of `recursive_residuals`. NaN is left out.
    level : float
        The significance level: 0.1, 0.05 or 0.01.
    """
    rows, w = _present(residuals, level, 2)
    band = _CUSUM[level] * (len(w) + 2 * np.arange(1, len(w) + 1)) / math.sqrt(len(w))
    return BandTest(rows, np.cumsum(w) / w.std(ddof=1), -band, band)


def cusum_squares(residuals: Any, level: float = 0.05) -> BandTest:
    """The CUSUM of squares test, for a change in the parameters or in the noise variance.

    The statistic is the cumulative sum of the squared residuals, as a share of their total. At
    the i-th of N residuals, the band is centred on i/N.

    Parameters
    ----------
    residuals : array_like
        The result of `recursive_residuals`. NaN is left out.
    level : float
        The significance level: 0.1, 0.05 or 0.01.
    """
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
    """The Ljung–Box test for autocorrelation.

    Parameters
    ----------
    innovations : array_like
        Prediction errors or residuals, in the order of time. Missing values keep their place.
        Several columns, and real and imaginary parts, are pooled.
    lags : int, optional
        The highest lag to test. By default it is 20, or a fifth of the length of a short series.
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
