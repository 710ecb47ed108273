"""A bank of estimators over a range of λ, mixed by how well each has predicted.

Each of a few referees weighs the members by their Gaussian likelihood, and at every step hands
a share of the weight back to all alike (Herbster and Warmuth's fixed share). The share sets
how long a referee remembers: the first one's falls as 1/t², so that its memory grows without
bound. The referees are weighed in the same way, by the likelihood of their own predictions.

`challenger.py` guards the bank against bad readings. Revision 1 has no such guard, and its caps
on the variances depend on the units of x.
"""

import math

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.factor import (
    Factor,
    absorb,
    factor_at,
    factor_field,
    factor_size,
    quadratic_form,
    rank,
    solve,
    trace_of_p,
    work_field,
)
from rlslab.kernels.information import ROUNDING, innovation
from rlslab.kernels.recursions.challenger import (
    challenge,
    challenger_fields,
    is_lone_spike,
    judge_window,
    start_window,
)
from rlslab.kernels.recursions.directional import forget_along, forget_prediction
from rlslab.kernels.simd.packs import Number, Pointer, abs2, at
from rlslab.kernels.simd.vectors import add_scaled, clear, copy, dot, inner, padded
from rlslab.kernels.state import NUMBER, Field, Measurement, Recursion, State, added, array, scratch

SHARES = (0.0, 1e-4, 3e-3)
REFEREES = len(SHARES)
REFEREE_SHARE = 0.01
NOISE_ROWS = 100
# A power on the likelihoods. Below 1 it blends neighbours, which beats picking one of them.
CAUTION = 0.7
# No single row may count for more than this in the log-likelihood, so a spike decides nothing.
LARGEST_LOSS = 4.0
# A member forgets only what the regressor measures once a variance has grown by this factor.
LARGEST_GROWTH = 1e3
# A member is out of date once its log-likelihood has fallen this far behind the mixture's.
STALE = 10.0
# A row is suspect beyond this many standard deviations, once this many rows have told their size.
SPIKE = 10.0
ROWS_BEFORE_SPIKES = 10


@inline
def mixture_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    n = s.n
    e = innovation(s, m)
    clear(s.gain, n)
    if inner(s.x, s.x, n).real == 0:
        return e, m.variance, 0.0
    if s.revision > 1 and is_lone_spike(s, _is_suspect(s, m, e)):
        return e, _predicted_variance(s, m), 0.0
    constant = _find_constant(s) if s.revision > 1 else -1
    predicted = extent = 0.0
    for i in range(s.members):
        f, theta = _member(s, i), at(s.thetas, i * padded(n))
        s.errors[i] = m.y - dot(s.x, theta, n)
        lam = s.lams[i].real if m.first else 1.0
        if lam < 1 and _would_wind_up(s, f, lam, constant, at(s.lowest, i * padded(n))):
            if s.revision > 1:
                forget_prediction(f, s.x, lam)
            else:
                forget_along(f, s.x, lam)
            lam = 1.0
        spread = absorb(f, s.x, m.y, m.variance, lam)
        extent += solve(f, theta, s.member_gain)
        add_scaled(s.weights[i].real, s.member_gain, s.gain, n)
        predicted += s.weights[i].real * spread
    # An innovation that is only rounding error would set the weights at random.
    if ROUNDING * abs2(m.y) < abs2(e) and 0 < abs2(e) / predicted < np.inf:
        _reweigh(s, abs2(e) / predicted, predicted)
    if s.revision > 1 and challenge(s, m, e):
        if judge_window(s, rank(_member(s, s.members - 1))):
            _restart_members(s)
        start_window(s)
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
def _is_suspect(s: State, m: Measurement, e: Number) -> bool:
    limit = SPIKE**2 * s.noise[0].real
    if s.rows[0].real < ROWS_BEFORE_SPIKES or abs2(e) <= max(limit, ROUNDING * abs2(m.y)):
        return False
    return abs2(e) > limit * _predicted_variance(s, m)


@routine
def _predicted_variance(s: State, m: Measurement) -> float:
    """The innovation's, in units of the noise; ∞ for a row that determines a new parameter."""
    result = m.variance
    for i in range(s.members):
        lam = s.lams[i].real if m.first else 1.0
        result += s.weights[i].real * quadratic_form(_member(s, i), s.x) / lam
    return result


@inline
def _find_constant(s: State) -> int:
    """The first regressor that has kept one value other than 0, or −1.

    `s.levels` holds those values: inf before the first row, and 0 once a regressor has changed.
    """
    constant = -1
    for j in range(s.n - 1, -1, -1):
        if s.levels[j] == np.inf:
            s.levels[j] = s.x[j]
        elif s.levels[j] != s.x[j]:
            s.levels[j] = 0.0
        constant = j if s.levels[j] != 0 else constant
    if constant != s.constant[0].real:
        s.constant[0] = float(constant)
        _lift_caps(s)
    return constant


@inline
def _would_wind_up(s: State, f: Factor, lam: float, constant: int, lowest: Pointer) -> bool:
    """Would forgetting take one of the factor's variances past its cap?

    The variances are those that the factor would have with the constant as its first column,
    since no shift of another column changes them. With ρⱼ = Σᵢ₌ⱼ…c |Rᵢc|²/vᵢ for the constant's
    column c, that makes vⱼ·ρⱼ/ρⱼ₊₁ of vⱼ for j < c, and 1/ρ₀ of its own.
    """
    c = constant if constant > 0 and f.v[constant] != 0 else 0
    result, rho = False, 1 / f.v[c].real
    for j in range(f.n - 1, -1, -1):
        v = f.v[j].real
        if j < c and v > 0:
            before, rho = rho, rho + abs2(f.R[j * padded(f.n) + c]) / v
            v *= rho / before if rho > 0 else 1.0
        if j != c:
            result |= _passes_cap(s, v, lam, at(lowest, j))
    return _passes_cap(s, 1 / rho if c else f.v[0].real, lam, at(lowest, c)) or result


@inline
def _passes_cap(s: State, v: float, lam: float, lowest: Pointer) -> bool:
    if v == np.inf:
        return False
    lowest[0] = min(lowest[0].real, v)
    if s.revision == 1:
        return v > lam * max(1.0, min(1e3 * lowest[0].real, s.p_limit[0].real))
    return v > lam * LARGEST_GROWTH * lowest[0].real


@routine
def _lift_caps(s: State) -> None:
    for i in range(s.members):
        for j in range(s.n):
            s.lowest[i * padded(s.n) + j] = np.inf


@routine
def _restart_members(s: State) -> None:
    n, size = s.n, factor_size(s.n)
    for i in range(s.members):
        copy(s.challenger, at(s.factors, i * size), size)
        copy(s.challenger_theta, at(s.thetas, i * padded(n)), n)
        s.arrears[i] = 0.0
    _lift_caps(s)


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


@inline
def _unwatched(s: State) -> float:
    """The caps keep the members from losing a parameter."""
    return np.nan


def _fields(n: int, k: int, members: int, revision: int) -> dict[str, Field]:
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
        **added({**challenger_fields(n), "levels": array(n), "constant": NUMBER}),
    }


MIXTURE = Recursion("auto", _fields, mixture_step, mixture_trace, _unwatched)
