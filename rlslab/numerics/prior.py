"""The settings that most estimators share: λ, θ0, and P0 or another covariance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.inputs.definite import positive_definite
from rlslab.settings import Setting, number, to_array, to_plain


def forgetting(help: str = "forgetting factor λ", *, default: float = 1.0) -> Setting[float]:
    """Declare a plugin's forgetting factor `lam`, which is `lambda` on the command line.

    Parameters
    ----------
    help : str
        What it means for this estimator.
    default : float
        Its value where none is given.
    """
    return number(default, help, above=0, at_most=1)


def prior_covariance(default: float = 1e4) -> Setting[Any]:
    """Declare a plugin's initial covariance `p0`.

    Parameters
    ----------
    default : float
        Its value where none is given.
    """
    help = "initial covariance: a number, a diagonal or a matrix; inf is the exact start"
    return covariance(default, help, infinite=True, zero=True)


def covariance(
    default: float | None,
    help: str,
    *,
    infinite: bool = False,
    zero: bool = False,
    singular: bool = False,
) -> Setting[Any]:
    """A number, a diagonal or a Hermitian matrix.

    `zero` allows variances of 0 in a diagonal or a matrix, and `singular` any zero eigenvalues.
    """
    zero = zero or singular
    kind = "semidefinite" if singular else "definite"
    expected = (
        f"a number {'of at least' if singular else 'above'} 0{' or inf' if infinite else ''}, a "
        f"list of such numbers (a diagonal), or a symmetric positive {kind} matrix."
    )
    expected += " In those two, zeros mark a known parameter." if zero and not singular else ""

    def parse(value: Any) -> Any:
        try:
            array = to_array(value)
        except ValueError:
            raise ValueError(expected) from None
        if array.ndim == 2 and array.shape[0] == array.shape[1] > 0:
            good = _is_covariance(array, zero, singular)
        else:
            good = array.ndim < 2 and array.size > 0 and not np.iscomplexobj(array)
            takes_zero = zero if array.ndim else singular
            good = good and bool(np.all(array >= 0 if takes_zero else array > 0))
            good = good and (infinite or bool(np.isfinite(array).all()))
        if not good:
            raise ValueError(expected)
        return to_plain(array)

    return Setting(default, help, parse)


def _is_covariance(matrix: np.ndarray, zero: bool, singular: bool) -> bool:
    if zero:
        diagonal = matrix.diagonal().real
        if np.abs(matrix[diagonal == 0]).any():
            return False
        matrix = matrix + np.diag(np.where(diagonal == 0, 1, 1e-10 * diagonal if singular else 0))
    return bool(positive_definite(matrix[None])[0])


def as_matrix(value: Any, size: int, label: str, counted: str = "parameters") -> np.ndarray:
    """A covariance setting as a (size, size) matrix."""
    array = to_array(value)
    if array.ndim and len(array) != size:
        raise InputError(
            f"{label} has size {len(array)}, but there are {size} {counted}. "
            f"Give one number, or {size} of them."
        )
    if array.ndim == 2:
        return (array + array.conj().T) / 2
    return np.diag(np.broadcast_to(array, size))


def as_vector(value: Any, size: int, label: str) -> np.ndarray:
    """A setting such as `theta0`, where one number stands for all."""
    array = to_array(value)
    if array.size not in (1, size):
        raise InputError(
            f"{label} has {array.size} values, but there are {size} parameters. "
            f"Give one number, or {size} of them."
        )
    return np.broadcast_to(array, size).copy()


@dataclass(frozen=True)
class Prior:
    """θ0 and P0. An infinite diagonal element means no prior, and 0 a known parameter."""

    theta: np.ndarray
    P: np.ndarray

    @property
    def is_exact(self) -> bool:
        return bool(np.isinf(self.P).any())

    @cached_property
    def known(self) -> np.ndarray:
        return self.P.diagonal() == 0

    @property
    def unknowns(self) -> int:
        """How many parameters are left to estimate."""
        return int((~self.known).sum())

    @cached_property
    def _is_diagonal(self) -> bool:
        return np.count_nonzero(self.P) == self.unknowns

    @cached_property
    def ud(self) -> tuple[np.ndarray, np.ndarray]:
        """P0 = U·diag(d)·Uᴴ, with U unit upper triangular."""
        if self._is_diagonal:
            return np.eye(len(self.P)), self.P.diagonal().real
        upper = np.linalg.cholesky((self.P + np.diag(self.known))[::-1, ::-1])[::-1, ::-1]
        roots = upper.diagonal().real
        return upper / roots, np.where(self.known, 0.0, roots**2)

    @cached_property
    def rows(self) -> np.ndarray:
        """U⁻¹: the prior as n measurements of θ0, with the variances d."""
        return self.ud[0] if self._is_diagonal else np.triu(np.linalg.inv(self.ud[0]))

    @cached_property
    def row_variances(self) -> np.ndarray:
        """d, with inf for a known parameter, whose row adds nothing to the criterion."""
        return np.where(self.known, np.inf, self.ud[1])

    @cached_property
    def information(self) -> np.ndarray:
        """P0⁻¹, over the parameters that are not known."""
        if self._is_diagonal:
            return np.diag(1 / self.row_variances)
        return self.rows.conj().T / self.row_variances @ self.rows

    def penalty(self, theta: np.ndarray) -> np.ndarray:
        """(θ−θ0)ᴴ·P0⁻¹·(θ−θ0), for each of a stack of estimates."""
        misfit = np.einsum("ij,cj->ci", self.rows, theta - self.theta)
        return (abs(misfit) ** 2 / self.row_variances).sum(1)
