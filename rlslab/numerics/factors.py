"""The QR factor of `kernels.factor`, seen from NumPy: how it starts, and what it says of P."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rlslab.kernels.factor import COST, EXTRA_ROWS, NORMS, NULL_SHARE, RHS, V
from rlslab.kernels.projection import LARGE
from rlslab.numerics.prior import Prior

_MOST_SOLVED_TOGETHER = 48


def factor_of(prior: Prior) -> np.ndarray:
    n = len(prior.theta)
    factor = np.zeros((n + EXTRA_ROWS, n), np.result_type(prior.theta, prior.P))
    factor[:n] = np.triu(prior.rows, 1)
    factor[RHS], factor[V] = prior.rows @ prior.theta, prior.ud[1]
    return factor


def known_factor(prior: Prior) -> np.ndarray:
    """A factor that holds the known parameters, and nothing else of the prior."""
    factor = empty_factor(len(prior.theta)).astype(prior.theta.dtype)
    factor[RHS, prior.known], factor[V, prior.known] = prior.theta[prior.known], 0
    return factor


def empty_factor(n: int, columns: int | None = None) -> np.ndarray:
    factor = np.zeros((n + EXTRA_ROWS, columns or n))
    factor[V, :n] = np.inf
    return factor


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def noise_variance(
    residual_sum: np.ndarray, count: Any, count2: Any, rank: np.ndarray | int
) -> np.ndarray:
    """σ² from a weighted sum of squared residuals, Σλᵏ and Σλ²ᵏ; inf without spare rows."""
    freedom = count - rank * count2 / np.maximum(count, 1e-300)
    return np.where(freedom > 1e-9, np.maximum(residual_sum, 0) / freedom, np.inf)


@dataclass(frozen=True)
class Factors:
    """A stack of factors, (count, n + EXTRA_ROWS, n)."""

    array: np.ndarray

    @cached_property
    def R(self) -> np.ndarray:
        return self.array[:, :-EXTRA_ROWS] + np.eye(self.array.shape[2])

    @cached_property
    def U(self) -> np.ndarray:
        """R⁻¹, by back substitution: for small factors, all of the stack at once."""
        if self.R.shape[2] > _MOST_SOLVED_TOGETHER:
            from scipy.linalg import get_lapack_funcs

            invert = get_lapack_funcs("trtri", [self.R])
            return np.array([np.triu(invert(one.T, lower=1, unitdiag=1)[0].T) for one in self.R])
        inverse = np.zeros_like(self.R) + np.eye(self.R.shape[2])
        for j in range(self.R.shape[2] - 2, -1, -1):
            rest = slice(j + 1, None)
            inverse[:, j, rest] = -np.einsum(
                "ci,cik->ck", self.R[:, j, rest], inverse[:, rest, rest]
            )
        return inverse

    @property
    def v(self) -> np.ndarray:
        return self.array[:, V].real

    @property
    def cost(self) -> np.ndarray:
        return self.array[:, COST, 0].real

    @property
    def rank(self) -> np.ndarray:
        """How many parameters are estimated: neither undetermined nor known."""
        return (self.finite_v > 0).sum(axis=1)

    @property
    def finite_v(self) -> np.ndarray:
        return np.where(np.isfinite(self.v), self.v, 0.0)

    @property
    def bounded_v(self) -> np.ndarray:
        """v, with an infinite one as `LARGE` times the largest other, in its column's units."""
        v, norms = self.finite_v, self.array[:, NORMS].real
        largest, relative = (a.max(axis=1, keepdims=True, initial=1.0) for a in (v, v * norms))
        with np.errstate(all="ignore"):
            large = LARGE * np.where(norms > 0, relative / norms, largest)
        return np.where(np.isinf(self.v), np.minimum(large, 1e290), v)

    @property
    def root(self) -> np.ndarray:
        """A matrix B with Bᴴ·B = Ω, over the parameters that are not known."""
        return self.R / np.sqrt(np.where(self.v > 0, self.v, np.inf))[:, :, None]

    @property
    def undetermined(self) -> np.ndarray:
        """(count, n): the parameters that the data leave free."""
        free = np.isinf(self.v)
        if not free.any():
            return free
        norms = np.sqrt(self.array[:, NORMS].real)
        involved = abs(self.U) * norms[:, :, None] > NULL_SHARE * norms[:, None, :]
        return free | (involved & free[:, None, :]).any(axis=2)

    def finite_p(self) -> np.ndarray:
        """P within what is determined."""
        p = (self.U * self.finite_v[:, None]) @ adjoint(self.U)
        return (p + adjoint(p)) / 2

    def p(self) -> np.ndarray:
        return self.with_infinities(self.finite_p())

    def with_infinities(self, p: np.ndarray) -> np.ndarray:
        free = self.undetermined
        return np.where(free[:, :, None] & free[:, None, :], np.inf, p)

    def variances(self, root: np.ndarray | None = None) -> np.ndarray:
        """The diagonal of P or, given a root B of S, that of P·S·P."""
        if root is None:
            diagonal = (abs(self.U) ** 2 * self.finite_v[:, None]).sum(axis=2)
        else:
            half = (root @ self.U * self.finite_v[:, None]) @ adjoint(self.U)
            diagonal = (abs(half) ** 2).sum(axis=1)
        return np.where(self.undetermined, np.inf, diagonal)

    def residual_sum(self, theta: np.ndarray) -> np.ndarray:
        """The criterion at any θ."""
        misfit = self.array[:, RHS] - np.einsum("cij,cj->ci", self.R, theta)
        return self.cost + (abs(misfit) ** 2 / self.v).sum(axis=1)


def eigen_root(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A G with G·Gᴴ = covariance, and for each of its columns an eigenvalue of the correlations."""
    # Scaling to a unit diagonal keeps small variances exact beside large ones.
    spread = np.sqrt(covariance.diagonal().real)
    divisor = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return spread[:, None] * vectors * np.sqrt(values.clip(0)), values
