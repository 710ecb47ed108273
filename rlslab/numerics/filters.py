"""Polynomials 1 + a₁q⁻¹ + …, given by their a's, and filtering through them."""

import math

import numpy as np

# What a pole outside the unit circle is moved to at most.
_STABLE_RADIUS = 0.9999


def monic(a: np.ndarray) -> np.ndarray:
    return np.append(1.0, a)


def radius(a: np.ndarray) -> float:
    """The size of the largest root."""
    return float(abs(np.roots(monic(a))).max(initial=0.0)) if np.isfinite(a).all() else math.inf


def stabilised(a: np.ndarray) -> np.ndarray:
    """With the roots outside the unit circle mirrored into it."""
    if radius(a) < 1:
        return a
    roots = np.roots(monic(a))
    sizes = np.maximum(abs(roots), 1e-150)
    return np.poly(roots / sizes * np.minimum(np.minimum(sizes, 1 / sizes), _STABLE_RADIUS))[
        1:
    ].real


def filtered(values: np.ndarray, over: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
    """Each column through times(q)/over(q), from rest."""
    from scipy.signal import lfilter

    numerator = np.ones(1) if times is None else monic(times)
    if len(over) + len(numerator) == 1 or not values.size:
        return values
    # A trailing zero keeps SciPy on its fast path when there is no denominator.
    return lfilter(numerator, np.append(monic(over), [0.0] * (not len(over))), values, axis=0)


def shifted(series: np.ndarray, lags: int) -> np.ndarray:
    """(T, lags): the series 1, 2, … rows earlier, with zeros before its start."""
    columns = np.zeros((len(series), lags), order="F")
    for lag in range(1, min(lags, len(series) - 1) + 1):
        columns[lag:, lag - 1] = series[:-lag]
    return columns


def free_responses(a: np.ndarray, rows: int) -> np.ndarray:
    """(rows, len(a)): columns that span what 1/A does without an input."""
    size, responses = radius(a), np.zeros((rows, len(a)), order="F")
    # Followed to the end they would become subnormal numbers, which are very slow.
    alive = rows if size >= 1 else min(rows, 4 * len(a) + int(80 / -math.log(max(size, 1e-9))))
    responses[:alive] = filtered(np.eye(alive, len(a)), a)
    return responses
