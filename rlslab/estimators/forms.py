"""The numerical forms that several estimators share: their first states, and how to read them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rlslab.kernels.moments import BATCH
from rlslab.kernels.recursions.dense import TEXTBOOK
from rlslab.kernels.recursions.exact_start import EXACT_TEXTBOOK, EXACT_UD
from rlslab.kernels.recursions.qr import QR
from rlslab.kernels.recursions.ud import UD
from rlslab.kernels.state import Recursion
from rlslab.numerics.factors import Factors, adjoint, factor_of, noise_variance
from rlslab.numerics.prior import Prior
from rlslab.runtime.backends.compiled import KernelSpec, States


def factor_p(states: States) -> np.ndarray:
    return Factors(states["factor"]).p()


def on_factor(recursion: Recursion, prior: Prior, **options: Any) -> KernelSpec:
    """A spec for a recursion that keeps its information in the field `factor`."""
    start = {"theta": prior.theta, "factor": factor_of(prior)}
    return KernelSpec(recursion, start, factor_p, **options)


def _scale(states: States, prior: Prior, cost: np.ndarray, rank: Any) -> np.ndarray:
    """σ² as a column, from the criterion's minimum less the prior's share in it."""
    if states.absolute:
        return np.ones((len(cost), 1))
    residual_sum = cost - states["lam"].real ** states.steps * prior.penalty(states["theta"])
    return noise_variance(residual_sum, states["count"].real, states["count2"].real, rank)[:, None]


def qr_form(prior: Prior) -> KernelSpec:
    def variances(states: States) -> np.ndarray:
        factors = Factors(states["factor"])
        root = Factors(states["moments"]).root if states["lam"][0].real < 1 else None
        return _scale(states, prior, factors.cost, factors.rank) * factors.variances(root)

    spec = on_factor(QR, prior, read_variances=variances)
    return spec.starting(moments=spec.start["factor"])


def ud_form(prior: Prior) -> KernelSpec:
    def read_p(states: States) -> np.ndarray:
        U = states["U"].swapaxes(1, 2)
        p = (U * states["d"].real[:, None]) @ adjoint(U)
        return (p + adjoint(p)) / 2

    start = {"U": prior.ud[0].T, "d": prior.ud[1]}
    return _covariance_form(UD, EXACT_UD, prior, start, read_p)


def textbook_form(prior: Prior) -> KernelSpec:
    recursions = TEXTBOOK, EXACT_TEXTBOOK
    return _covariance_form(*recursions, prior, {"P": prior.P}, lambda states: states["P"])


def hermitian(lower: np.ndarray) -> np.ndarray:
    return lower + adjoint(np.tril(lower, -1))


def _moments(states: States) -> np.ndarray:
    """S of `kernels.moments`, with the rows that wait in its batch."""
    summed, batch = hermitian(states["moments"]), states["batch"]
    if not batch.size:
        return summed
    is_waiting = np.arange(BATCH) < states["waiting"].real
    decays = np.where(is_waiting, states["batch_decays"].real, 1.0)
    from_here_on = np.cumprod(decays[:, ::-1], axis=1)[:, ::-1]
    weights = is_waiting * states["batch_weights"].real
    weights[:, :-1] *= from_here_on[:, 1:]
    return from_here_on[:, :1, None] * summed + adjoint(batch) @ (weights[:, :, None] * batch)


def _covariance_form(
    ordinary: Recursion,
    from_exact_start: Recursion,
    prior: Prior,
    start: dict[str, Any],
    own_p: Callable[[States], np.ndarray],
) -> KernelSpec:
    def read_p(states: States) -> np.ndarray:
        if not prior.is_exact:
            return own_p(states)
        handed_over = (states["handed_over"] != 0)[:, None, None]
        return np.where(handed_over, own_p(states), factor_p(states))

    def variances(states: States) -> np.ndarray:
        p = read_p(states)
        diagonal = np.einsum("cii->ci", p).real
        if states["lam"][0].real < 1:
            moments = _moments(states)
            sandwich = (p @ moments * p.conj()).sum(axis=2).real
            rounding = np.finfo(float).eps * (abs(p) @ abs(moments) * abs(p)).sum(axis=2)
            # Where P·S·P is lost to rounding, its value for steady regressors stands in.
            steady = diagonal * (states["count2"].real / states["count"].real)[:, None]
            diagonal = np.where(rounding < 1e-3 * sandwich, sandwich, steady)
        rank = Factors(states["factor"]).rank if prior.is_exact else prior.unknowns
        return _scale(states, prior, states["cost"].real, rank) * diagonal

    first = {"factor": factor_of(prior)} if prior.is_exact else start
    return KernelSpec(
        from_exact_start if prior.is_exact else ordinary,
        {"theta": prior.theta, "moments": prior.information, **first},
        read_p,
        variances,
        counters={"waiting": BATCH - 1},
    )


def stable_form(prior: Prior) -> KernelSpec:
    """The fastest stable form, or for the exact start the most accurate one."""
    return qr_form(prior) if prior.is_exact else ud_form(prior)
