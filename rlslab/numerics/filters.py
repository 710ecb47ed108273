"""Polynomials 1 + a₁q⁻¹ + …, given by their a's, and filtering through them."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from rlslab.kernels.simulation import filter_series

# What a pole outside the unit circle is moved to at most.
_STABLE_RADIUS = 0.9999
_NONE = np.empty(0)


def monic(a: np.ndarray) -> np.ndarray:
    return np.append(1.0, a)


def radius(a: np.ndarray) -> float:
    """The size of the largest root."""
    return float(abs(np.roots(monic(a))).max(initial=0.0)) if np.isfinite(a).all() else math.inf


def is_stable(a: np.ndarray) -> bool:
    """Are all roots inside the unit circle? Schur and Cohn's test is quicker than finding them."""
    values = a.tolist()
    while values:
        *values, last = values
        if not abs(last) < 1:
            return False
        pairs = zip(values, reversed(values), strict=True)
        values = [(value - last * mirrored) / (1 - last * last) for value, mirrored in pairs]
    return True


def stabilised(a: np.ndarray) -> np.ndarray:
    """With the roots outside the unit circle mirrored into it."""
    if is_stable(a):
        return a
    roots = np.roots(monic(a))
    sizes = np.maximum(abs(roots), 1e-150)
    inside = np.minimum(np.minimum(sizes, 1 / sizes), _STABLE_RADIUS)
    return np.poly(roots / sizes * inside)[1:].real


def filtered(
    values: np.ndarray,
    over: np.ndarray,
    times: np.ndarray = _NONE,
    state: np.ndarray | None = None,
) -> np.ndarray:
    """Each column through times(q)/over(q): from rest, or from a `state`, which is moved on."""
    size = max(len(over), len(times)) + 1
    if size == 1 or not values.size:
        return values
    polynomials = np.zeros((2, size))
    polynomials[0, 1 : len(times) + 1], polynomials[1, 1 : len(over) + 1] = times, over
    series = np.ascontiguousarray(values.reshape(len(values), -1).T, float)
    out, state = np.empty_like(series), np.zeros((len(series), size)) if state is None else state
    filter_series(series, polynomials[0], polynomials[1], state, out)
    return out.T.reshape(values.shape)


def shifted(series: np.ndarray, lags: int) -> np.ndarray:
    """(T, lags): the series 1, 2, … rows earlier, with zeros before its start."""
    columns = np.zeros((len(series), lags), order="F")
    for lag in range(1, min(lags, len(series) - 1) + 1):
        columns[lag:, lag - 1] = series[:-lag]
    return columns


def free_responses(a: np.ndarray, rows: int) -> np.ndarray:
    """(rows, len(a)): columns that span what 1/A does without an input."""
    pulse = np.zeros(rows)
    pulse[:1] = 1.0
    return shifted(np.append(filtered(pulse, a), 0.0), len(a))[1:]


def responses_to_lags(a: np.ndarray, lags: np.ndarray, rows: int) -> np.ndarray:
    """(rows, k): what 1/A does without an input, after each column of past outputs in `lags`."""
    drive = np.zeros((rows, lags.shape[1]), order="F")
    for row in range(min(len(a), rows)):
        drive[row] = -a[row:] @ lags[: len(a) - row]
    return filtered(drive, a)


@dataclass(frozen=True)
class NoiseModel:
    """(C/D)·e for white e: the error of a model's equation, or that of its simulated output."""

    c: np.ndarray = field(default_factory=lambda: np.empty(0))
    d: np.ndarray = field(default_factory=lambda: np.empty(0))
    is_on_output: bool = False

    @property
    def is_white(self) -> bool:
        return not len(self.c) + len(self.d)

    def foretold(self, noise: np.ndarray) -> np.ndarray:
        """The expected value of each row, given the earlier ones that are not NaN."""
        expected, size = np.zeros(noise.shape), max(len(self.c), len(self.d))
        if not size or not noise.size:
            return expected
        c, missing = stabilised(self.c), np.isnan(noise).reshape(len(noise), -1)
        seen = ~missing.any(axis=1)
        edges = np.flatnonzero(np.diff(seen)) + 1
        state = np.zeros((missing.shape[1], size + 1))
        for first, end in pairwise([0, *edges.tolist(), len(noise)]):
            if seen[first]:
                expected[first:end] = noise[first:end] - filtered(
                    noise[first:end], c, self.d, state
                )
            else:
                expected[first:end] = filtered(expected[first:end], self.d, c, state)
            # The state of a filter's inverse is the negative of its own.
            state = -state
        return expected
