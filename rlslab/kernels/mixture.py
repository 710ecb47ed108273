"""A bank of estimators over a range of λ, mixed by how well each has predicted.

Each of a few referees weighs the members by their Gaussian likelihood, and at every step hands
a share of the weight back to all alike (Herbster and Warmuth's fixed share). The share sets
how long a referee remembers: the first one's falls as 1/t², so that its memory grows without
bound. The referees are weighed in the same way, by the likelihood of their own predictions.
"""

import math

import numpy as np

from rlslab.kernels.bounded import forget_along
from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.factor import (
    Factor,
    absorb,
    factor_at,
    factor_field,
    factor_size,
    solve,
    trace_of_p,
    work_field,
)
from rlslab.kernels.information import ROUNDING, innovation
from rlslab.kernels.packs import Number, Pointer, abs2, at
from rlslab.kernels.state import NUMBER, Field, Measurement, Recursion, State, array, scratch
from rlslab.kernels.vectors import add_scaled, clear, copy, dot, inner, padded

SHARES = (0.0, 1e-4, 3e-3)
REFEREES = len(SHARES)
REFEREE_SHARE = 0.01
NOISE_ROWS = 100
# A power on the likelihoods. Below 1 it blends neighbours, which beats picking one of them.
CAUTION = 0.7
# No single row may count for more than this in the log-likelihood, so a spike decides nothing.
LARGEST_LOSS = 4.0
# A member forgets only along the regressor once a variance has grown by this factor.
LARGEST_GROWTH = 1e3
# A member is out of date once its log-likelihood has fallen this far behind the mixture's.
STALE = 10.0


@inline
def mixture_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    n = s.n
    e = innovation(s, m)
    clear(s.gain, n)
    if inner(s.x, s.x, n).real == 0:
        return e, m.variance, 0.0
    predicted = extent = 0.0
    for i in range(s.members):
        f, theta = _member(s, i), at(s.thetas, i * padded(n))
        s.errors[i] = m.y - dot(s.x, theta, n)
        lam = s.lams[i].real if m.first else 1.0
        if lam < 1 and _would_wind_up(f, lam, at(s.lowest, i * padded(n)), s.p_limit[0].real):
            forget_along(f, s.x, lam)
            lam = 1.0
        spread = absorb(f, s.x, m.y, m.variance, lam)
        extent += solve(f, theta, s.member_gain)
        add_scaled(s.weights[i].real, s.member_gain, s.gain, n)
        predicted += s.weights[i].real * spread
    # An innovation that is only rounding error would set the weights at random.
    if ROUNDING * abs2(m.y) < abs2(e) and 0 < abs2(e) / predicted < np.inf:
        _reweigh(s, abs2(e) / predicted, predicted)
    clear(s.theta, n)
    forgetting = 0.0
    for i in range(s.members):
        add_scaled(s.weights[i].real, at(s.thetas, i * padded(n)), s.theta, n)
        forgetting += s.weights[i].real * (1 - s.lams[i].real)
    s.signal[0] = 1 - forgetting
    return e, predicted, extent


@inline
def _member(s: State, i: int) -> Factor:
    return factor_at(at(s.factors, i * factor_size(s.n)), s.work, s.n, s.n)


@inline
def _would_wind_up(f: Factor, lam: float, lowest: Pointer, p_limit: float) -> bool:
    """Would forgetting take one of the factor's variances past its cap?

    The cap is never below 1, so that one huge regressor cannot hold a member back for ever.
    """
    result = False
    for j in range(f.n):
        v = f.v[j].real
        if v < np.inf:
            lowest[j] = min(lowest[j].real, v)
            result |= v > lam * max(1.0, min(LARGEST_GROWTH * lowest[j].real, p_limit))
    return result


@routine
def _reweigh(s: State, normalised_square: float, predicted: float) -> None:
    s.rows[0] += 1.0
    rows = s.rows[0].real
    s.noise[0] += (normalised_square - s.noise[0].real) / min(rows, NOISE_ROWS)
    sharpness = 0.5 * CAUTION / (s.noise[0].real * predicted)
    for r in range(REFEREES):
        s.referee_errors[r] = dot(at(s.votes, r * padded(s.members)), s.errors, s.members)
    _to_likelihoods(s.referee_errors, REFEREES, sharpness)
    _learn(s.referee_weights, s.referee_errors, REFEREES, REFEREE_SHARE / (rows + 1))
    _to_likelihoods(s.errors, s.members, sharpness)
    _renew_stale_members(s)
    clear(s.weights, s.members)
    for r in range(REFEREES):
        votes = at(s.votes, r * padded(s.members))
        _learn(votes, s.errors, s.members, max(SHARES[r], 1 / (rows + 1) ** 2))
        add_scaled(s.referee_weights[r].real, votes, s.weights, s.members)


@inline
def _renew_stale_members(s: State) -> None:
    """A slow member that a change has left behind starts again from the leading one's state.

    Its memory then grows from the change onwards, instead of having to outlive the old rows.
    """
    mixed, leader, size = dot(s.weights, s.errors, s.members).real, 0, factor_size(s.n)
    for i in range(s.members):
        leader = i if s.weights[i].real > s.weights[leader].real else leader
    for i in range(s.members):
        s.arrears[i] = max(0.0, s.arrears[i].real + math.log(mixed / s.errors[i].real))
        if i > leader and s.arrears[i].real > STALE:
            copy(at(s.factors, leader * size), at(s.factors, i * size), size)
            copy(at(s.thetas, leader * padded(s.n)), at(s.thetas, i * padded(s.n)), s.n)
            s.arrears[i] = 0.0


@inline
def _to_likelihoods(errors: Pointer, count: int, sharpness: float) -> None:
    """Replace each error by its likelihood relative to the best."""
    best = np.inf
    for i in range(count):
        best = min(best, abs2(errors[i]))
    for i in range(count):
        errors[i] = math.exp(-min(LARGEST_LOSS, sharpness * (abs2(errors[i]) - best)))


@inline
def _learn(weights: Pointer, likelihoods: Pointer, count: int, share: float) -> None:
    """Bayes' rule, then the fixed share."""
    keep = (1 - share) / dot(weights, likelihoods, count).real
    for i in range(count):
        weights[i] = keep * weights[i].real * likelihoods[i].real + share / count


@inline
def mixture_trace(s: State) -> float:
    result = 0.0
    for i in range(s.members):
        result += s.weights[i].real * trace_of_p(_member(s, i))
    return result


def _fields(n: int, k: int, members: int) -> dict[str, Field]:
    return {
        "factors": array(members, *factor_field(n).shape),
        **dict.fromkeys(("thetas", "lowest"), array(members, n)),
        **dict.fromkeys(("lams", "weights", "arrears"), array(members)),
        "votes": array(REFEREES, members),
        "referee_weights": array(REFEREES),
        **dict.fromkeys(("p_limit", "rows", "noise"), NUMBER),
        "errors": scratch(members),
        "referee_errors": scratch(REFEREES),
        "member_gain": scratch(n),
        "work": work_field(n),
    }


MIXTURE = Recursion("auto", _fields, mixture_step, mixture_trace)
