"""A fitted model's output from its inputs alone."""

import math

import numpy as np

from rlslab.kernels.compiler import kernel


@kernel
def free_run(
    x: np.ndarray,
    theta: np.ndarray,
    na: int,
    factors: np.ndarray,
    limits: np.ndarray,
    lags: np.ndarray,
    output: np.ndarray,
    guarded: np.ndarray,
) -> None:
    """On rows x that start with na lags of −y, for one θ or one for each row.

    At the start and after a missing input, it takes the measured lags to get going. The first
    len(limits) regressors are lags, each held within its (low, high); `lags` is room for them.
    The next are products of the lags that each row of `factors` lists, padded with −1.
    """
    first, last = len(limits), len(limits) + len(factors)
    for t in range(len(x)):
        now, value = min(t, len(theta) - 1), 0.0
        for i in range(first):
            lag = -x[t, i] if i < na else x[t, i]
            if i < na and i < t and not math.isnan(output[t - 1 - i]):
                lag = output[t - 1 - i]
            if lag < limits[i, 0] or lag > limits[i, 1]:
                lag = limits[i, 0] if lag < limits[i, 0] else limits[i, 1]
                guarded[t] = 1
            lags[i] = lag
            value += theta[now, i] * (-lag if i < na else lag)
        for i in range(first, last):
            product = theta[now, i]
            for j in range(factors.shape[1]):
                if factors[i - first, j] >= 0:
                    product *= lags[factors[i - first, j]]
            value += product
        for i in range(last, x.shape[1]):
            value += theta[now, i] * x[t, i]
        output[t] = value
