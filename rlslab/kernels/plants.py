"""Simulating plants. Unlike BLAS, these loops give the same bits for any size of chunk."""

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
