"""The revisions of `auto`: their first states, and how to read them."""

import functools

import numpy as np

from rlslab.kernels.recursions.auto.first_revision import FIRST_REVISION
from rlslab.kernels.recursions.auto.learner import MOST_LEARNT
from rlslab.kernels.recursions.auto.step import AUTO
from rlslab.runtime.backends.compiled import KernelSpec, States
from rlslab.runtime.factors import Factors, adjoint, factor_of, known_factor
from rlslab.runtime.forms import factor_p, hermitian
from rlslab.runtime.prior import Prior

# One parameter moves if its evidence exceeds this. Among n, chance alone gives 2·log n more.
ENOUGH_EVIDENCE = 15.0
# The regressors' means wander, so a slope's evidence leaks into the level's, up to this share.
LEAKED_SHARE = 0.02
# While a slow drift is coming to light, up to this many times the members' variance is added to a
# slope's. The allowance grows with the first evidence, and ends once the rate is known.
LAG_VARIANCE = 4.0
UNNOTICED_EVIDENCE = 0.25
EVIDENCE_FOR_A_RATE = 40.0


def blended_form(prior: Prior, members: int, revision: int) -> KernelSpec:
    n = len(prior.theta)
    start = {
        "theta": prior.theta,
        "factor": factor_of(prior),
        "challenger": known_factor(prior),
        "levels": np.where(prior.known, 0, np.inf),
        "is_free": ~prior.known,
        "constant": n,
        "chances": 1.0,
    }
    return KernelSpec(
        AUTO,
        start,
        _blended_p,
        _variances if revision > 2 else _members_variances,
        sizes={"members": members, "learnt": n if n <= MOST_LEARNT else 0},
        counters={"constant": n},
        known=prior.known,
        read_drift=_drift,
    )


def _blended_p(states: States) -> np.ndarray:
    count, n = states["theta"].shape
    walks = np.zeros((count, n, n), states.flat.dtype)
    walks[:, *np.tril_indices(n)] = np.einsum("ctk,ck->ct", states["P"], states["shares"])
    from_origin = np.eye(n) - _is_constant(states)[:, :, None] * states["origin"][:, None]
    p = from_origin @ hermitian(walks) @ adjoint(from_origin)
    above, d = states["U"][:, : n * (n - 1) // 2], states["d"]
    weights = states["mixture_share"][:, None] * states["weights"]
    U = np.zeros_like(p) + np.eye(n)
    for k in range(weights.shape[1]):
        U[:, *np.triu_indices(n, 1)] = above[:, :, k]
        p += U * (weights[:, k, None] * d[:, :, k])[:, None] @ adjoint(U)
    p = Factors(states["factor"]).with_infinities((p + adjoint(p)) / 2)
    return np.where((states["started"] != 0)[:, None, None], p, factor_p(states))


def _variances(states: States) -> np.ndarray:
    """The members are weighted by prediction, which is slow to tell that a slope lags behind."""
    evidence = np.maximum(states["evidence"].real + UNNOTICED_EVIDENCE, 0.0) * ~_is_constant(states)
    lagging = evidence / (1 + evidence) / (1 + (evidence / EVIDENCE_FOR_A_RATE) ** 2)
    return _members_variances(states) * (1 + LAG_VARIANCE * lagging)


def _members_variances(states: States) -> np.ndarray:
    factors = Factors(states["factor"])
    # Spare rows without any innovation say that there is no noise.
    knows_noise = (states["rows"] != 0) | (states["moment_rows"].real > factors.rank)
    return np.where(factors.undetermined | ~knows_noise[:, None], np.nan, states["variances"].real)


def _drift(states: States) -> np.ndarray:
    evidence = states["evidence"].real
    leaked = LEAKED_SHARE * evidence.max(axis=1, keepdims=True) * _is_constant(states)
    enough = ENOUGH_EVIDENCE + 2 * np.log(evidence.shape[1]) + leaked
    return np.where(evidence > enough, states["drift"].real, 0.0)


def _is_constant(states: States) -> np.ndarray:
    return np.arange(states.layout.sizes["n"]) == states["constant"][:, None]


def first_form(prior: Prior, members: int) -> KernelSpec:
    start = {
        **dict.fromkeys(("theta", "thetas"), prior.theta),
        "factors": factor_of(prior),
        "lowest": np.inf,
        "p_limit": prior.P.diagonal().real.max(),
    }
    return KernelSpec(FIRST_REVISION, start, _first_p, sizes={"members": members})


def _first_p(states: States) -> np.ndarray:
    factors, weights = states["factors"], states["weights"].real
    members = (w[:, None, None] * Factors(factors[:, i]).p() for i, w in enumerate(weights.T))
    return functools.reduce(np.add, members)
