"""Simulating plants and fitted models. Unlike BLAS, these give the same bits for any chunk."""

import math

import numpy as np

from rlslab.kernels.compiler import inline, kernel
from rlslab.kernels.simd.packs import (
    Number,
    Pointer,
    address,
    at,
    fma,
    lanes,
    load_between,
    total,
    zero,
)


@kernel
def linear_response(x: np.ndarray, theta: np.ndarray, y: np.ndarray) -> None:
    """y += x·θ, for x (trials, T, m, n) and θ (trials, T or 1, n)."""
    trials, steps, m, n = x.shape
    stride = n if theta.shape[1] > 1 else 0
    for trial in range(trials):
        for t in range(steps):
            truth = at(address(theta), trial * theta.shape[1] * n + t * stride)
            for row in range((trial * steps + t) * m, (trial * steps + t + 1) * m):
                address(y)[row] += _unpadded_dot(at(address(x), row * n), truth, n)


@inline
def _unpadded_dot(a: Pointer, b: Pointer, n: int) -> Number:
    result = zero(a)
    for i in range(0, n, lanes(a)):
        result = fma(load_between(a, i, 0, n), load_between(b, i, 0, n), result)
    return total(result)


@kernel
def mix_columns(source: np.ndarray, matrix: np.ndarray, target: np.ndarray) -> None:
    """target = source·matrix, for two-dimensional arrays."""
    for row in range(len(source)):
        for j in range(matrix.shape[1]):
            value = source[row, 0] * matrix[0, j]
            for i in range(1, len(matrix)):
                value = fma(source[row, i], matrix[i, j], value)
            target[row, j] = value


@kernel
def arx_response(theta: np.ndarray, na: int, nk: int, u: np.ndarray, y: np.ndarray) -> None:
    """y(t) += −a·(past y) + b·(past u) for the last len(θ) values; y holds the noise there."""
    steps, n = theta.shape
    lead = y.shape[1] - steps
    # Trials side by side hide the wait for each one's previous output.
    for first in range(0, len(y), 4):
        for t in range(steps):
            plant = at(address(theta), t * n)
            for trial in range(first, min(first + 4, len(y))):
                now = trial * y.shape[1] + lead + t
                inputs, outputs = at(address(u), now - nk), at(address(y), now)
                value = outputs[0]
                for i in range(n - 1, -1, -1):
                    value = fma(plant[i], -outputs[-1 - i] if i < na else inputs[na - i], value)
                outputs[0] = value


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


@kernel
def filter_series(
    values: np.ndarray, times: np.ndarray, over: np.ndarray, state: np.ndarray, out: np.ndarray
) -> None:
    """Each row of `values` through times(q)/over(q), two monic polynomials of one length.

    This is the transposed direct form, with the bits of SciPy's `lfilter`. `state` has a row for
    each series, with a last element of 0.
    """
    for row in range(len(values)):
        for t in range(values.shape[1]):
            x = values[row, t]
            y = state[row, 0] + x
            # A decaying response would end in subnormal numbers, which are very slow.
            y = 0.0 if abs(y) < 1e-150 and x == 0 else y
            for i in range(1, len(over)):
                state[row, i - 1] = state[row, i] + x * times[i] - y * over[i]
            out[row, t] = y
