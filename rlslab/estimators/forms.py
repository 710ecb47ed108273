"""The numerical forms that several estimators share: their first states, and how to read them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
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
from rlslab.numerics.spread import Spread, SumOfSquares, upper_root
from rlslab.runtime.backends.compiled import KernelSpec, States

# In half-lives. The textbook's subtraction loses as many digits as P has grown by.
LONGEST_TEXTBOOK_GAP = 26


def factor_p(states: States) -> np.ndarray:
    return Factors(states["factor"]).p()


def factor_spread(states: States) -> Spread:
    return Spread.of_factors(Factors(states["factor"]))


def on_factor(recursion: Recursion, prior: Prior, **options: Any) -> KernelSpec:
    """A spec for a recursion that keeps its information in the field `factor`."""
    start = {"theta": prior.theta, "factor": factor_of(prior)}
    return KernelSpec(recursion, start, factor_p, **{"read_spread": factor_spread, **options})


def _scale(states: States, prior: Prior, cost: np.ndarray, rank: Any) -> np.ndarray:
    """σ² as a column, from the criterion's minimum less the prior's share in it."""
    if states.absolute:
        return np.ones((len(cost), 1))
    residual_sum = cost - states.prior_weight * prior.penalty(states.free_theta)
    return noise_variance(residual_sum, states["count"].real, states["count2"].real, rank)[:, None]


def _sum_of_squares(states: States, prior: Prior, cost: np.ndarray, rank: Any) -> SumOfSquares:
    counts = states["count"].real, states["count2"].real
    return SumOfSquares(states.free_theta, cost, prior, states.prior_weight, *counts, rank)


def qr_form(prior: Prior) -> KernelSpec:
    def moments_root(states: States) -> np.ndarray | None:
        return Factors(states["moments"]).root if states["lam"][0].real < 1 else None

    def variances(states: States) -> np.ndarray:
        factors = Factors(states["factor"])
        scale = _scale(states, prior, factors.cost, factors.rank)
        return scale * factors.variances(moments_root(states))

    def sum_of_squares(states: States) -> SumOfSquares:
        factors = Factors(states["factor"])
        return _sum_of_squares(states, prior, factors.cost, factors.rank)

    spec = on_factor(
        QR,
        prior,
        read_variances=variances,
        read_spread=lambda s: Spread.of_factors(Factors(s["factor"]), moments_root(s)),
        read_sum_of_squares=sum_of_squares,
    )
    return spec.starting(moments=spec.start["factor"])


def ud_form(prior: Prior) -> KernelSpec:
    def read_p(states: States) -> np.ndarray:
        U = states["U"].swapaxes(1, 2)
        p = (U * states["d"].real[:, None]) @ adjoint(U)
        return (p + adjoint(p)) / 2

    def spread(states: States) -> Spread:
        never = np.zeros(states["d"].shape, bool)
        return Spread(states["U"].swapaxes(1, 2), states["d"].real, never, never)

    start = {"U": prior.ud[0].T, "d": prior.ud[1]}
    return _covariance_form(UD, EXACT_UD, prior, start, read_p, spread)


def textbook_form(prior: Prior) -> KernelSpec:
    readers = (lambda states: states["P"]), (lambda states: Spread.of_dense(states["P"]))
    spec = _covariance_form(TEXTBOOK, EXACT_TEXTBOOK, prior, {"P": prior.P}, *readers)
    return replace(spec, longest_gap=LONGEST_TEXTBOOK_GAP)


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


def _whitened_moments(states: States, root: np.ndarray) -> np.ndarray:
    """`Spread.moments` for that S. Where it is lost to rounding, steady regressors stand in."""
    moments = _moments(states)
    steady = states["count2"].real / np.maximum(states["count"].real, 1e-300)
    rounding = np.finfo(float).eps * (abs(moments) @ abs(root) * abs(root)).sum(axis=1).max(axis=1)
    is_lost = (rounding > 1e-3 * steady)[:, None, None]
    stand_in = np.where(steady > 0, steady, 1.0)[:, None, None] * np.eye(root.shape[1])
    return upper_root(np.where(is_lost, stand_in, adjoint(root) @ moments @ root))


def _covariance_form(
    ordinary: Recursion,
    from_exact_start: Recursion,
    prior: Prior,
    start: dict[str, Any],
    own_p: Callable[[States], np.ndarray],
    own_spread: Callable[[States], Spread],
) -> KernelSpec:
    def read_p(states: States) -> np.ndarray:
        if not prior.is_exact:
            return own_p(states)
        handed_over = (states["handed_over"] != 0)[:, None, None]
        return np.where(handed_over, own_p(states), factor_p(states))

    def spread(states: States) -> Spread:
        found = own_spread(states)
        if prior.is_exact:
            found = found.where(states["handed_over"] != 0, factor_spread(states))
        forgets = states["lam"][0].real < 1
        return replace(found, moments=partial(_whitened_moments, states) if forgets else None)

    def rank(states: States) -> Any:
        return Factors(states["factor"]).rank if prior.is_exact else prior.unknowns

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
        return _scale(states, prior, states["cost"].real, rank(states)) * diagonal

    first = {"factor": factor_of(prior)} if prior.is_exact else start
    return KernelSpec(
        from_exact_start if prior.is_exact else ordinary,
        {"theta": prior.theta, "moments": prior.information, **first},
        read_p,
        variances,
        counters={"waiting": BATCH - 1},
        read_spread=spread,
        read_sum_of_squares=lambda s: _sum_of_squares(s, prior, s["cost"].real, rank(s)),
    )


def stable_form(prior: Prior) -> KernelSpec:
    """The fastest stable form, or for the exact start the most accurate one."""
    return qr_form(prior) if prior.is_exact else ud_form(prior)
