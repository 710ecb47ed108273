"""The colour of a series, from an autoregressive model of it."""

import math
from dataclasses import dataclass

import numpy as np

HIGHEST_ORDER = 30


@dataclass(frozen=True)
class Autoregression:
    """s(t) + d₁·s(t−1) + … = e(t), where e is white and has this variance."""

    d: np.ndarray
    variance: float

    @classmethod
    def of(cls, series: np.ndarray) -> "Autoregression":
        """By Levinson's recursion and Akaike's order, so always stable. NaN counts as 0."""
        count, values = int((~np.isnan(series)).sum()), np.nan_to_num(series)
        lags = range(min(HIGHEST_ORDER, count // 10) + 1)
        covariances = np.array([values[lag:] @ values[: len(values) - lag] for lag in lags])
        covariances /= max(count, 1)
        d, variance = np.empty(0), float(covariances[0])
        best, lowest = cls(d, variance), math.inf
        for order in lags:
            if order:
                reflection = -(covariances[order] + d @ covariances[order - 1 : 0 : -1]) / variance
                d = np.append(d + reflection * d[::-1], reflection)
                variance *= 1 - reflection**2
            if not 0 < variance < math.inf:
                break
            if (criterion := count * math.log(variance) + 2 * order) < lowest:
                best, lowest = cls(d, variance), criterion
        return best

    @property
    def redundancy(self) -> float:
        """Σρ² over all lags: how many rows tell as much of the variance as one white row."""
        spectrum = abs(np.fft.fft(np.append(1.0, self.d), 8192)) ** -2
        return float((spectrum**2).mean() / spectrum.mean() ** 2)
