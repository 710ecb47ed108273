"""`auto`, with the first states of its revisions and how to read them."""

import functools
from typing import Any

import numpy as np

from rlslab.estimators.compiled import CompiledEstimator
from rlslab.estimators.forms import factor_p, hermitian
from rlslab.inputs.rows import Rows, Shape
from rlslab.kernels.arguments import Outputs
from rlslab.kernels.recursions.auto.first_revision import FIRST_REVISION
from rlslab.kernels.recursions.auto.learner import MOST_LEARNT
from rlslab.kernels.recursions.auto.likelihood import REFEREES
from rlslab.kernels.recursions.auto.step import AUTO
from rlslab.numerics.factors import Factors, adjoint, factor_of, known_factor
from rlslab.numerics.prior import Prior, prior_covariance
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec, States
from rlslab.runtime.estimates import Reading
from rlslab.runtime.smoothing import Smoothed, both_ways
from rlslab.settings import Setting, integer, number, shown_in_editors

# One parameter moves if its evidence exceeds this. Among n, chance alone gives 2·log n more.
ENOUGH_EVIDENCE = 15.0
# The regressors' means wander, so a slope's evidence leaks into the level's, up to this share.
LEAKED_SHARE = 0.02
# While a slow drift is coming to light, up to this many times the members' variance is added to a
# slope's. The allowance grows with the first evidence, and ends once the rate is known.
LAG_VARIANCE = 4.0
UNNOTICED_EVIDENCE = 0.25
EVIDENCE_FOR_A_RATE = 40.0


@register("auto")
@shown_in_editors
class Auto(CompiledEstimator):
    """Follows changing parameters without any tuning.

    It runs many estimators side by side, and averages them with weights that follow how well each
    predicts. Some are least squares, with memories 1/(1−λ) from about n steps to unlimited. The
    others are Kalman filters for random walks in which each parameter has its own rate.

    >>> trace = Auto().run([[1]] * 400, [0.1, -0.1] * 150 + [5.1, 4.9] * 50)
    >>> trace.theta[-1].round(1), bool(trace.signals["effective_lambda"][305] < 0.9)
    (array([5.]), True)
    """

    signal = "effective_lambda"
    can_smooth = True

    p0: Setting[Any] = prior_covariance(np.inf)
    members: Setting[int] = integer(
        18, "number of forgetting factors that it combines", at_least=3, at_most=100
    )
    longest: Setting[float] = number(
        3e4, "longest finite memory among those forgetting factors, in steps", at_least=100
    )

    def smooth_rows(self, rows: Rows, filtered: Outputs, reading: Reading | None) -> Smoothed:
        fresh, prior = self.make_backend(rows.shape, 1), self.prior(rows.shape.n)
        return both_ways(fresh, prior, rows, filtered).with_reading(reading)

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        prior = self.prior(shape.n)
        shortest = min(1 + shape.n / (2 * (shape.block or 1)), self.longest)
        lams = [*(1 - 1 / np.geomspace(max(shortest, 2), self.longest, self.members - 1)), 1.0]
        # λ = 1 stands for all longer memories too, and starts with the weight of several.
        weights = np.append(np.ones(self.members - 1), self.members / 2)
        weighing = {
            **dict.fromkeys(("weights", "votes"), weights / weights.sum()),
            "referee_weights": 1 / REFEREES,
            "lams": lams,
            "signal": np.average(lams, weights=weights),
        }
        if self.revision == 1:
            return first_form(prior, self.members).starting(**weighing)
        return blended_form(prior, self.members, self.revision).starting(**weighing)

    @property
    def drift(self) -> Any:
        """The standard deviation of each parameter's change in one step, (n,). None before data.

        It is 0 where the data show no change. For a constant column, it refers to the level of y
        at the means of the regressors.
        """
        drift = self._backend.drift() if self._backend else None
        return None if drift is None else drift[0]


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
        has_p_in_history=True,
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
    return KernelSpec(
        FIRST_REVISION, start, _first_p, sizes={"members": members}, has_p_in_history=True
    )


def _first_p(states: States) -> np.ndarray:
    factors, weights = states["factors"], states["weights"].real
    members = (w[:, None, None] * Factors(factors[:, i]).p() for i, w in enumerate(weights.T))
    return functools.reduce(np.add, members)
