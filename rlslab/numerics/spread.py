"""What the covariances of a stack of estimates are made of, and the sum of squares behind them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from rlslab.kernels.projection import LARGE
from rlslab.numerics.factors import Factors
from rlslab.numerics.prior import Prior


@dataclass(frozen=True)
class Spread:
    """P = U·diag(d)·Uᴴ, with the stack as first axis. A large d stands for an infinite one."""

    U: np.ndarray
    d: np.ndarray
    is_large: np.ndarray
    undetermined: np.ndarray
    """The parameters that the data leave free."""
    moments: Callable[[np.ndarray], np.ndarray] | None = None
    """Where the covariance is σ²·P·S·P and not σ²·P: from `root` to a root of rootᴴ·S·root."""

    @classmethod
    def of_factors(cls, factors: Factors, moments_root: np.ndarray | None = None) -> Self:
        moments = None if moments_root is None else moments_root.__matmul__
        return cls(factors.U, factors.bounded_v, np.isinf(factors.v), factors.undetermined, moments)

    @classmethod
    def of_dense(cls, P: np.ndarray) -> Self:
        is_large = np.isinf(P.diagonal(0, 1, 2))
        finite = np.where(is_large[:, :, None] | is_large[:, None], 0, P)
        U, d = ud_factors(finite)
        largest = d.max(axis=1, keepdims=True, initial=1.0)
        return cls(U, np.where(is_large, LARGE * largest, d), is_large, is_large)

    def where(self, is_own: np.ndarray, other: "Spread") -> "Spread":
        """This one for some of the stack, and another for the rest."""
        own = is_own[:, None]
        return Spread(
            np.where(own[:, None], self.U, other.U),
            np.where(own, self.d, other.d),
            np.where(own, self.is_large, other.is_large),
            np.where(own, self.undetermined, other.undetermined),
        )

    @cached_property
    def root(self) -> np.ndarray:
        """P = root·rootᴴ."""
        return self.U * np.sqrt(self.d)[:, None]

    def whitened(self, vectors: np.ndarray) -> np.ndarray:
        """Each vector v as one whose squared length is vᴴP⁻¹v, over what is estimated."""
        result = np.array(np.broadcast_to(vectors, self.d.shape), np.result_type(vectors, self.U))
        for j in range(self.d.shape[1] - 1, 0, -1):
            result[:, :j] -= self.U[:, :j, j] * result[:, j, None]
        return result / np.sqrt(np.where(self.is_large | (self.d == 0), np.inf, self.d))


def ud_factors(P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`kernels.projection.factorise` for a stack of matrices."""
    rest, n = P + np.zeros(()), P.shape[1]
    U, d = np.zeros_like(rest) + np.eye(n), 1e-16 * abs(P.diagonal(0, 1, 2))
    for j in range(n - 1, -1, -1):
        pivot = rest[:, j, j].real
        U[:, :j, j] = rest[:, :j, j] / np.where(pivot > d[:, j], pivot, np.inf)[:, None]
        rest[:, :j, :j] -= U[:, :j, j, None] * rest[:, None, :j, j].conj()
        d[:, j] = np.maximum(pivot, d[:, j])
    return U, d


def upper_root(matrices: np.ndarray) -> np.ndarray:
    """A B with Bᴴ·B for each of a stack of semidefinite matrices."""
    U, d = ud_factors(matrices)
    return (U * np.sqrt(d)[:, None]).conj().swapaxes(1, 2)


@dataclass(frozen=True)
class SumOfSquares:
    """The criterion of least squares, for each of a stack of estimates."""

    minimiser: np.ndarray
    minimum: np.ndarray
    prior: Prior
    prior_weight: Any
    count: np.ndarray
    """The sum of the rows' forgetting weights."""
    count2: np.ndarray
    """The sum of their squares."""
    rank: Any

    def residual_sum(self, theta: np.ndarray, spread: Spread) -> np.ndarray:
        """The weighted sum of squared residuals at any θ, without the prior's share."""
        excess = (abs(spread.whitened(theta - self.minimiser)) ** 2).sum(axis=1)
        return self.minimum + excess - self.prior_weight * self.prior.penalty(theta)

    def total_sum(self, constant: np.ndarray, spread: Spread) -> np.ndarray:
        """The least `residual_sum` of a multiple of `constant`: that of y about its mean, or 0."""
        if self.prior.known.any():
            # The state holds nothing of a known parameter's column.
            return np.full(len(self.minimum), np.nan)
        along, fitted = spread.whitened(constant), spread.whitened(self.minimiser)
        pull = constant.conj() @ self.prior.information
        weight = (abs(along) ** 2).sum(axis=1) - self.prior_weight * (pull @ constant).real
        total = (along.conj() * fitted).sum(axis=1) - self.prior_weight * (pull @ self.prior.theta)
        mean = total / np.where(weight > 0, weight, np.inf)
        return self.residual_sum(mean[:, None] * constant, spread)
