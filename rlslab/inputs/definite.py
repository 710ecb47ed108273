"""Checking that weights and covariances are Hermitian and positive definite."""

import numpy as np

from rlslab.errors import InputError

# Beyond this, or below its inverse, a number cannot be inverted safely.
_LARGEST = 1e300
_ASYMMETRY = 1e-8
_ROWS_AT_ONCE = 2048


def check_matrices(given: np.ndarray, name: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(T or 1, m, m), from a number, a diagonal or a matrix for each step."""
    steps, m = y.shape
    # With as many steps as components, (m, m) could be one matrix meant for every step.
    is_diagonal = given.shape == (steps, m) and (steps != m or m == 1)
    if not is_diagonal and given.shape not in {(), (steps,), (steps, m, m)}:
        raise InputError(
            f"{name} has shape {given.shape}. Give one number or, with time as the first axis, a "
            f"number ({steps},) or a matrix ({steps}, {m}, {m}) for each row; np.broadcast_to "
            "repeats one matrix."
        )
    distinct = given[:1] if given.ndim and given.strides[0] == 0 else given
    if m == 1 or given.ndim == 3:
        matrices = distinct.reshape(-1, m, m)
    else:
        matrices = np.zeros((len(np.atleast_1d(distinct)), m, m), given.dtype)
        matrices[:, range(m), range(m)] = distinct.reshape(-1, m if is_diagonal else 1)
    bad = ~positive_definite(matrices)
    if name == "weights" and bad.any():
        bad = ~positive_definite(matrices + zero_weights(matrices)[:, None] * np.eye(m))
    if given.ndim and bad.any():
        # A row that is left out anyway may have any weight, a missing one above all.
        unused = (np.isnan(y) | np.isnan(x).any(axis=2)).all(axis=1)
        matrices = np.where((bad & unused)[:, None, None], np.eye(m), matrices)
        bad = bad & ~unused
    if bad.any():
        also = " or its weight (in a matrix, its row and column) 0" if name == "weights" else ""
        raise InputError(
            f"{name} is not positive definite in row {int(bad.argmax())}. Give a finite number "
            "above 0, or a symmetric (Hermitian) matrix with positive eigenvalues; to leave a "
            f"measurement out, make its y NaN{also}."
        )
    return matrices


def zero_weights(matrices: np.ndarray) -> np.ndarray:
    """(T, m): the components whose whole row and column of weights are 0."""
    is_zero = matrices == 0
    return np.asarray(is_zero.all(axis=1) & is_zero.all(axis=2))


def positive_definite(matrices: np.ndarray) -> np.ndarray:
    """For each of a stack of matrices: is it finite, Hermitian and positive definite?"""
    if matrices.shape[1] == 1 and np.isrealobj(matrices):
        return _in_range(matrices[:, 0, 0])
    good = np.empty(len(matrices), bool)
    with np.errstate(all="ignore"):
        for start in range(0, len(matrices), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            good[part] = _has_positive_pivots(matrices[part].transpose(1, 2, 0).copy())
    return good


def _in_range(values: np.ndarray) -> np.ndarray:
    return (values > 1 / _LARGEST) & (values < _LARGEST)


def _has_positive_pivots(a: np.ndarray) -> np.ndarray:
    """Gaussian elimination on (m, m, count), which it destroys.

    LAPACK's Cholesky is slower on many small matrices, and does not say which one failed.
    """
    m = len(a)
    diagonal = a[range(m), range(m)].real
    good = np.asarray(_in_range(diagonal).all(axis=0))
    scale = np.sqrt(diagonal)
    for j in range(m):
        asymmetry = abs(a[j, j:] - a[j:, j].conj())
        good &= (asymmetry <= _ASYMMETRY * scale[j] * scale[j:]).all(axis=0)
    for j in range(m):
        pivot, rest = a[j, j].real, slice(j + 1, None)
        good &= pivot > 4 * m * np.finfo(float).eps * diagonal[j]
        a[rest, rest] -= (a[rest, j] / pivot)[:, None] * a[j, rest]
    return good
