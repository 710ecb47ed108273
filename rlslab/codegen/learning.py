"""How an export goes on learning: what it takes from each estimator, and what it refuses."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.base import Estimator
from rlslab.estimators.rls import WINDUP_LIMIT, constant_first
from rlslab.inputs.rows import Shape
from rlslab.kernels.factor import COST, NORMS, RHS, V
from rlslab.models.problem import accepted_inputs
from rlslab.models.structure import Structure
from rlslab.numerics.factors import Factors, eigen_root, empty_factor
from rlslab.numerics.prior import as_matrix
from rlslab.numerics.spread import ud_factors
from rlslab.settings import SharedSetting

USUAL_LIMIT = 100.0
LEARNERS = "rls, wrls, kalman, nlms and output-error rpem"
_RECURSIONS = {"rls": "factor", "wrls": "factor", "kalman": "factor", "nlms": "nlms"}
# The weight of what is known exactly.
_CERTAIN = 1e150
# A column adds nothing to the earlier ones if it leaves them by less than this share of its size.
_COLLINEAR = 1e-12


class Factor(NamedTuple):
    """P⁻¹ = Rᵀ·diag(1/v)·R, with R unit upper triangular."""

    R: np.ndarray
    v: np.ndarray

    @classmethod
    def held_in(cls, state: dict[str, np.ndarray]) -> "Factor":
        """By the saved state of any numerical form."""
        if "factor" in state and not state.get("handed_over"):
            factors = Factors(state["factor"][None])
            return cls(factors.R[0], factors.v[0])
        (U,), (d,) = (
            ([state["U"].T], [state["d"]]) if "U" in state else ud_factors(state["P"][None])
        )
        return cls(np.triu(np.linalg.inv(U)), d)

    def reordered(self, order: list[int]) -> "Factor":
        """By Givens rotations, since a way through P would lose half of the digits."""
        R, sums = np.eye(len(order)), np.zeros(len(order))
        least = _COLLINEAR**2 * (self.weights @ self.R**2)[order] * np.isinf(self.v).any()
        for i in np.argsort(self.v > 0, kind="stable"):
            row, weight = self.R[i, order], 1 / self.v[i] if self.v[i] else _CERTAIN
            for j in range(len(order)):
                if (news := weight * row[j] ** 2) > (0 if sums[j] else least[j]):
                    kept, sums[j] = sums[j] / (sums[j] + news), sums[j] + news
                    R[j], row = kept * R[j] + weight * row[j] / sums[j] * row, row - row[j] * R[j]
                    weight *= kept
        with np.errstate(divide="ignore"):
            return Factor(np.triu(R), np.where(sums > _CERTAIN**0.75, 0.0, 1 / sums))

    def array(self, theta: np.ndarray, cost: float = 0.0) -> np.ndarray:
        """As a kernel keeps it."""
        array = empty_factor(len(theta))
        array[: len(theta)], array[RHS], array[V] = np.triu(self.R, 1), self.R @ theta, self.v
        array[NORMS], array[COST, 0] = self.weights @ self.R**2, cost
        return array

    @property
    def weights(self) -> np.ndarray:
        return 1 / np.where(self.v > 0, self.v, np.inf)


@dataclass(frozen=True)
class Start:
    """A state to start from, with the constant first."""

    theta: np.ndarray
    factor: Factor | None = None
    ceilings: np.ndarray | None = None
    falls: np.ndarray | float = 1.0


@dataclass(frozen=True)
class Learning:
    estimator: Estimator
    state: dict[str, np.ndarray]
    order: list[int]
    """Python's place of each regressor."""
    recursion: str | None
    """"factor", "output_error" or "nlms"; None for an export that only predicts."""
    limit: float = math.inf

    @classmethod
    def of(
        cls, estimator: Estimator, structure: Structure, learn: bool, limit: float | None
    ) -> "Learning":
        recursion = _recursion(estimator) if learn else None
        state = estimator.__getstate__()[1] if recursion else {}
        learning = cls(estimator, state, constant_first(structure.names), recursion)
        if recursion:
            _refuse_unexportable(estimator, structure)
        own = WINDUP_LIMIT.of(estimator)
        if limit is not None and not learning.forgets and limit < math.inf:
            raise InputError(
                "windup_limit holds back forgetting, and this export forgets nothing. Leave it out."
            )
        if own and learning.forgets and limit not in (None, own):
            raise InputError(f"The model was fitted with windup_limit={own:g}. Leave it out here.")
        return (
            replace(learning, limit=limit or own or USUAL_LIMIT) if learning.forgets else learning
        )

    @property
    def lam(self) -> float:
        return self.estimator.settings.get("lam", 1.0) if self.recursion else 1.0

    @property
    def forgets(self) -> bool:
        return self.lam < 1

    @property
    def has_factor(self) -> bool:
        return self.recursion in ("factor", "output_error")

    @property
    def drift(self) -> np.ndarray:
        """The columns of a G with G·Gᵀ = Q, as rows."""
        n, q = len(self.order), self.estimator.settings.get("q", 0.0) if self.recursion else 0.0
        root, values = eigen_root(as_matrix(q, n, "estimator.q"))
        return root.T[values > 1e-14][:, self.order]

    def noise(self, structure: Structure) -> tuple[float, str | None, int]:
        """A row's variance: a number, times a column to the power 1 or -1."""
        settings, taken = self.estimator.settings, accepted_inputs(self.estimator, structure.offers)
        scale = settings.get("r_scale", 1.0)
        if "noise_cov" in taken:
            return scale, structure.noise_var, 1
        if "weights" in taken:
            return scale, structure.weights, -1
        return scale * float(np.ravel(settings.get("r", 1.0))[0]), None, 0

    @cached_property
    def fitted(self) -> Start:
        theta = self.estimator.theta[self.order]
        if not self.has_factor:
            return Start(theta)
        factor = Factor.held_in(self.state).reordered(self.order)
        if "ceilings" in self.state:
            return Start(theta, factor, self.state["ceilings"], self.state["falls"])
        return Start(theta, factor, self._ceilings(factor), np.isfinite(factor.v) * 1.0)

    def fresh(self) -> Start:
        n = len(self.order)
        theta = np.broadcast_to(np.asarray(self.estimator.theta0, float), n)[self.order]
        if not self.has_factor:
            return Start(theta)
        prior = self.estimator.prior(n)
        factor = Factor(prior.rows, prior.ud[1]).reordered(self.order)
        return Start(theta, factor, self._ceilings(factor), 0.0)

    @property
    def has_twin(self) -> bool:
        """Can Python compute the same, also while the windup limit acts?"""
        return self.limit == math.inf or WINDUP_LIMIT.name in self.estimator.declared()

    def twin(self) -> Estimator:
        """The estimator, with the export's windup limit if it can have one."""
        estimator, fitted = self.estimator, self.fitted
        if self.limit == math.inf or not self.has_twin or "ceilings" in self.state:
            return edited(estimator)
        assert fitted.factor
        state, limited = self.state, estimator.replace(windup_limit=self.limit, form="auto")
        arrays = limited.make_backend(Shape(len(self.order)), 1).export()
        arrays |= {k: v for k, v in state.items() if k not in arrays or v.shape == arrays[k].shape}
        if "cost" in state:
            # The forms that carry P. Steady regressors stand in for their moments.
            factor, steady = Factor.held_in(state), state["count"] / max(state["count2"], 1e-300)
            arrays["factor"] = factor.array(estimator.theta, float(state["cost"]))
            arrays["moments"] = factor._replace(v=factor.v * max(steady, 1)).array(estimator.theta)
        own: dict[str, Any] = {"ceilings": fitted.ceilings, "falls": fitted.falls}
        own |= {"guide": fitted.factor.array(0 * fitted.theta), "lead": float(self.order[0])}
        return edited(estimator, limited, **arrays | own)

    def _ceilings(self, factor: Factor) -> np.ndarray:
        return np.full(len(factor.v), np.inf) if self.limit == math.inf else self.limit * factor.v


def edited(estimator: Estimator, like: Estimator | None = None, **fields: object) -> Estimator:
    """A copy with some fields of its state replaced, and perhaps with another's settings."""
    (header, state), copy = estimator.__getstate__(), object.__new__(type(estimator))
    header["settings"] = (like or estimator).settings
    copy.__setstate__((header, state | {key: np.asarray(v) for key, v in fields.items()}))
    return copy


def _recursion(estimator: Estimator) -> str | None:
    if not estimator.is_built_in():
        return None
    if estimator.name == "rpem" and estimator.settings["structure"] == "oe":
        return "output_error"
    return _RECURSIONS.get(estimator.name)


def _refuse_unexportable(estimator: Estimator, structure: Structure) -> None:
    settings = estimator.settings
    found = [k for k in SharedSetting.by_name if settings.get(k) and k != WINDUP_LIMIT.name]
    found += ["na"] if settings.get("na", structure.na) != structure.na else []
    if found:
        keys = " and ".join(f"estimator.{name}" for name in found)
        instead = ", forgetting by rows with lambda" if "half_life" in found else ""
        raise InputError(
            f"The C cannot honour {keys} while it learns. Fit the model again without that"
            f"{instead}, or export it for prediction only with learn=false."
        )
