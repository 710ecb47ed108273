"""What an estimated ARX model does: its poles, its gain and its simulated output."""

from itertools import pairwise
from typing import Any

import numpy as np

from rlslab.kernels.plants import free_run
from rlslab.runtime.rows import ArxOrders


def describe_model(
    theta: np.ndarray, orders: ArxOrders, sample_time: float | None
) -> dict[str, Any]:
    """Poles, each input's static gain, and a time constant for each decaying pole or pair."""
    a = theta[: orders.na]
    poles = sorted(np.roots([1, *a]).astype(complex), key=lambda pole: (-abs(pole), -pole.imag))
    ends = np.cumsum([orders.na, *orders.nb])
    sums = [theta[start:end].sum() for start, end in pairwise(ends)]
    model: dict[str, Any] = {
        "poles": [[float(pole.real), float(pole.imag)] for pole in poles],
        "static_gain": [float(b / (1 + a.sum())) if a.sum() != -1 else None for b in sums],
    }
    if sample_time:
        decaying = [abs(pole) for pole in poles if pole.imag >= 0 and 0 < abs(pole) < 1]
        model["time_constants"] = [float(-sample_time / np.log(size)) for size in decaying]
        model["sample_time"] = float(sample_time)
    return model


def simulate(x: np.ndarray, theta: np.ndarray, na: int) -> np.ndarray:
    """The output from the inputs alone, starting from the first row's measured lags."""
    output = np.empty(len(x))
    free_run(np.ascontiguousarray(x, float), np.ascontiguousarray(theta, float), na, output)
    return output


def scores(measured: np.ndarray, modelled: np.ndarray) -> tuple[float, float]:
    """The root mean square error, and MATLAB's fit: 100·(1 − that/the output's deviation)."""
    present = ~np.isnan(measured) & ~np.isnan(modelled)
    if not present.any():
        return np.nan, np.nan
    error = np.sqrt((abs(measured - modelled)[present] ** 2).mean())
    return float(error), float(100 * (1 - error / measured[present].std()))
