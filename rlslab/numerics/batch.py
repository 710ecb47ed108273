"""Least squares on all the rows at once, and telling its rounding errors from noise."""

import numpy as np

from rlslab.inputs.rows import Rows

# Enough for data that were written with 15 digits.
_ROUNDING = 16 * np.finfo(float).eps
# A recursion's own rounding errors grow with the rows, and stay far below this.
_SMALL = 1e-8


def quick_least_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By the normal equations where those keep eight digits, which is enough for a search."""
    products = x.T @ x
    norms = np.sqrt(products.diagonal())
    if norms.size and norms.min() > 0:
        squares, vectors = np.linalg.eigh(products / norms / norms[:, None])
        if squares[0] > 1e-8:
            vectors /= norms[:, None]
            return (vectors / squares) @ (vectors.T @ (x.T @ y))
    return least_squares(x, y)


def least_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The solution of x·θ ≈ y, whatever the units of the columns of x."""
    norms = np.sqrt(np.einsum("ti,ti->i", x, x))
    norms[norms == 0] = 1.0
    return (np.linalg.lstsq(x / norms, y, rcond=1e-13)[0].T / norms).T


def unit_columns(x: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(x, axis=0)
    return x / np.where(norms > 0, norms, 1)


def basis_of(x: np.ndarray, faintest: float = 1e-11) -> np.ndarray:
    """Orthonormal columns that span those of x, but for directions this faint beside the rest."""
    x = unit_columns(x)
    # The products are three times as fast as the SVD, but lose the digits of faint directions.
    squares, vectors = np.linalg.eigh(x.conj().T @ x)
    if (squares > 1e-4 * squares.max(initial=0)).all():
        return x @ (vectors / np.sqrt(squares))
    left, values, _ = np.linalg.svd(x, full_matrices=False)
    return left[:, values > faintest * values[0]]


def fits_exactly(x: np.ndarray, y: np.ndarray) -> bool:
    """Does one θ fit these complete rows, (T, n) and (T,), to rounding error?"""
    if len(y) <= x.shape[1]:
        return False
    tiny = np.finfo(float).tiny
    x, y = x / abs(x).max(axis=0, initial=tiny), y / abs(y).max(initial=tiny)
    theta = np.linalg.lstsq(x, y)[0]
    # One refinement takes out the solver's own rounding errors.
    theta += np.linalg.lstsq(x, y - x @ theta)[0]
    return bool(np.linalg.norm(y - x @ theta) <= _ROUNDING * np.linalg.norm(abs(x) @ abs(theta)))


def leaves_only_rounding(
    rows: Rows, theta: np.ndarray, innovation: np.ndarray, variance: np.ndarray
) -> bool:
    """For one trial and its last θ: is the fit exact, with no bias of a prior in the residuals?"""
    known = (variance > 0) & (variance < np.inf)
    with np.errstate(all="ignore"):
        sizes = abs(rows.x).reshape(rows.y.size, -1) @ abs(theta[: rows.shape.n])
        seen = ~np.isnan(sizes.reshape(rows.y.shape) + rows.y)
        errors = abs(innovation[known] / sizes[seen.ravel()].max(initial=0)) ** 2
        is_small = (errors / variance[known]).sum() < (_SMALL**2 / variance[known]).sum()
    return bool(is_small) and fits_exactly(rows.x[seen], rows.y[seen])
