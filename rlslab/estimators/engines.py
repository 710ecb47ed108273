"""The base of the built-in estimators, and the numerical forms that several of them share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rlslab.estimators.bank import Bank
from rlslab.estimators.base import Estimator
from rlslab.estimators.compiled_bank import CompiledBank, Engine, States
from rlslab.estimators.factors import Factors, adjoint, factor_of
from rlslab.estimators.prior import Prior, forgetting, prior_covariance
from rlslab.estimators.rows import Shape
from rlslab.estimators.watching import watch_start
from rlslab.kernels import covariance, handover, information
from rlslab.kernels.state import Recursion


class CompiledEstimator(Estimator):
    """An estimator whose steps run in a kernel. It defines `engine` in place of `step`."""

    takes_blocks = True
    takes_complex = True
    starts_exactly = True

    def engine(self, shape: Shape) -> Engine:
        raise NotImplementedError

    def new_bank(self, shape: Shape, count: int) -> Bank:
        return CompiledBank(self.engine(shape), shape, count)


class ForgettingEstimator(CompiledEstimator):
    """A compiled estimator with a forgetting factor and a prior."""

    lam = forgetting()
    p0 = prior_covariance()

    def can_wind_up(self) -> bool:
        """Does P grow in a direction that the regressors do not excite?"""
        return self.lam < 1

    def new_bank(self, shape: Shape, count: int) -> Bank:
        engine = self.engine(shape).starting(lam=self.lam)
        prior = self.prior(len(engine.start["theta"]))
        if self.can_wind_up():
            # Parameters past the regressors' own, such as those of a noise model, are not watched.
            engine = engine.starting(**watch_start(prior.P.diagonal().real, shape.n))
        return CompiledBank(replace(engine, known=prior.known), shape, count)


def factor_p(states: States) -> np.ndarray:
    return Factors(states["factor"]).p()


def on_factor(recursion: Recursion, prior: Prior, **options: Any) -> Engine:
    """An engine for a recursion that keeps its information in the field `factor`."""
    start = {"theta": prior.theta, "factor": factor_of(prior)}
    return Engine(recursion, start, factor_p, **options)


def noise_variance(
    residual_sum: np.ndarray, count: Any, count2: Any, rank: np.ndarray | int
) -> np.ndarray:
    """σ² from a weighted sum of squared residuals, Σλᵏ and Σλ²ᵏ; inf without spare rows."""
    freedom = count - rank * count2 / np.maximum(count, 1e-300)
    return np.where(freedom > 1e-9, np.maximum(residual_sum, 0) / freedom, np.inf)


def _scale(states: States, prior: Prior, cost: np.ndarray, rank: Any) -> np.ndarray:
    """σ² as a column, from the criterion's minimum less the prior's share in it."""
    if states.absolute:
        return np.ones((len(cost), 1))
    residual_sum = cost - states["lam"].real ** states.steps * prior.penalty(states["theta"])
    return noise_variance(residual_sum, states["count"].real, states["count2"].real, rank)[:, None]


def qr_engine(prior: Prior) -> Engine:
    def variances(states: States) -> np.ndarray:
        factors = Factors(states["factor"])
        root = Factors(states["moments"]).root if states["lam"][0].real < 1 else None
        return _scale(states, prior, factors.cost, factors.rank) * factors.variances(root)

    engine = on_factor(information.QR, prior, read_variances=variances)
    return engine.starting(moments=engine.start["factor"])


def ud_engine(prior: Prior) -> Engine:
    def read_p(states: States) -> np.ndarray:
        U = states["U"].swapaxes(1, 2)
        p = (U * states["d"].real[:, None]) @ adjoint(U)
        return (p + adjoint(p)) / 2

    start = {"U": prior.ud[0].T, "d": prior.ud[1]}
    return _covariance_engine(covariance.UD, handover.EXACT_UD, prior, start, read_p)


def textbook_engine(prior: Prior) -> Engine:
    recursions = covariance.TEXTBOOK, handover.EXACT_TEXTBOOK
    return _covariance_engine(*recursions, prior, {"P": prior.P}, lambda states: states["P"])


def hermitian(lower: np.ndarray) -> np.ndarray:
    return lower + adjoint(np.tril(lower, -1))


def _covariance_engine(
    ordinary: Recursion,
    from_exact_start: Recursion,
    prior: Prior,
    start: dict[str, Any],
    own_p: Callable[[States], np.ndarray],
) -> Engine:
    def read_p(states: States) -> np.ndarray:
        if not prior.is_exact:
            return own_p(states)
        handed_over = (states["handed_over"] != 0)[:, None, None]
        return np.where(handed_over, own_p(states), factor_p(states))

    def variances(states: States) -> np.ndarray:
        p = read_p(states)
        diagonal = np.einsum("cii->ci", p).real
        if states["lam"][0].real < 1:
            moments = hermitian(states["moments"])
            sandwich = (p @ moments * p.conj()).sum(axis=2).real
            rounding = np.finfo(float).eps * (abs(p) @ abs(moments) * abs(p)).sum(axis=2)
            # Where P·S·P is lost to rounding, its value for steady regressors stands in.
            steady = diagonal * (states["count2"].real / states["count"].real)[:, None]
            diagonal = np.where(rounding < 1e-3 * sandwich, sandwich, steady)
        rank = Factors(states["factor"]).rank if prior.is_exact else prior.unknowns
        return _scale(states, prior, states["cost"].real, rank) * diagonal

    first = {"factor": factor_of(prior)} if prior.is_exact else start
    return Engine(
        from_exact_start if prior.is_exact else ordinary,
        {"theta": prior.theta, "moments": prior.information, **first},
        read_p,
        variances,
    )


def stable_engine(prior: Prior) -> Engine:
    """The fastest stable form, or for the exact start the most accurate one."""
    return qr_engine(prior) if prior.is_exact else ud_engine(prior)
