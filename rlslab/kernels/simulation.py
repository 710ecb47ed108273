"""A fitted model's output from its inputs alone."""

import math

import numpy as np

from rlslab.kernels.compiler import kernel


@kernel
def free_run(
    x: np.ndarray,
    theta: np.ndarray,
    delays: np.ndarray,
    factors: np.ndarray,
    limits: np.ndarray,
    lags: np.ndarray,
    output: np.ndarray,
    guarded: np.ndarray,
) -> None:
    """On rows of regressors x, for one θ or one for each row.

    A regressor with a delay is −y so many rows ago, and is fed back; at the start and after a
    missing input, the measured one gets it going. Each regressor is held within its `limits`, and
    `lags` is room for the results. Term i is the product of those in `factors[i]`, padded with −1.
    """
    for t in range(len(x)):
        now, value = min(t, len(theta) - 1), 0.0
        for i in range(len(lags)):
            lag = -x[t, i] if delays[i] else x[t, i]
            if 0 < delays[i] <= t and not math.isnan(output[t - delays[i]]):
                lag = output[t - delays[i]]
            if lag < limits[i, 0] or lag > limits[i, 1]:
                lag = limits[i, 0] if lag < limits[i, 0] else limits[i, 1]
                guarded[t] = 1
            lags[i] = lag
        for i in range(len(lags)):
            term = -theta[now, i] if delays[i] else theta[now, i]
            for j in range(factors.shape[1]):
                if factors[i, j] >= 0:
                    term *= lags[factors[i, j]]
            value += term
        output[t] = value
