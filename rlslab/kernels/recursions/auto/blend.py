"""Blending the random walks and the forgetting members' mixture, by their squared errors.

This is Gaillard, Stoltz and van Erven's MLpoly rule. A member's regret R sums how much the blend
would have gained by leaning towards it, V sums the squares, and its share is max(R, 0)/(1 + V).
"""

import math

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.recursions.auto.regressors import constant_of
from rlslab.kernels.recursions.auto.walks import CLIP, LEARNER, STRIDE, WALKS
from rlslab.kernels.simd.columns import combine, hermitian_form, larger, lower, smaller
from rlslab.kernels.simd.packs import (
    Number,
    Pack,
    abs2,
    at,
    conj,
    fma,
    if_above,
    lanes,
    load,
    only_between,
    real,
    root,
    store,
    total,
    zero,
)
from rlslab.kernels.simd.vectors import clear, dot, padded, scale
from rlslab.kernels.state import NUMBER, Field, State, array, room

MIXTURE = WALKS
"""The column of the forgetting members' mixture."""
ERROR_ROWS = 100
ROWS_BEFORE_BLENDING = 10
# R stays above this times −√V, so that a member which was bad for a while can return.
LOWEST_REGRET = 1.5
# Added to R for the two members that adapt. The learner, which improves with time, also gets √V.
HEAD_START = 5.0
# A member whose error is this many times the blend's, and its usual one, earns nothing by the row.
# One that a jump has left behind would otherwise win a share whenever the noise falls its way.
FAR_OFF = 10.0


@routine
def reblend(s: State, e: Number) -> None:
    """Learn from the members' `walk_errors` in a row where the blend's was e."""
    s.blend_rows[0] += 1.0
    rows, usual = s.blend_rows[0].real, s.mean_square[0].real
    square = abs2(e) if rows <= ROWS_BEFORE_BLENDING else min(abs2(e), CLIP**2 * usual)
    s.mean_square[0] = usual + (square - usual) / min(rows, ERROR_ROWS)
    if rows <= ROWS_BEFORE_BLENDING:
        return
    limit = CLIP * math.sqrt(usual)
    pull = conj(_clipped(e, limit)) * (2 / usual)
    far = FAR_OFF**2 * max(usual, abs2(e))
    for k in range(0, MIXTURE + 1, lanes(s.x)):
        error = load(s.walk_errors, k)
        regret = real(pull * _clipped(e - error, limit))
        regret = if_above(abs2(error), far, smaller(regret, 0.0 - regret), regret)
        squares = fma(regret, regret, real(load(s.regret_squares, k)))
        regret = larger(regret + real(load(s.regrets, k)), -LOWEST_REGRET * root(squares))
        store(s.regrets, k, regret)
        store(s.regret_squares, k, squares)
        share = larger(regret, 0.0) / (1.0 + squares)
        store(s.shares, k, only_between(zero(s.x) + share, k, 0, LEARNER))
    s.shares[LEARNER] = _share(s, LEARNER, HEAD_START + math.sqrt(s.regret_squares[LEARNER].real))
    mixture = _share(s, MIXTURE, HEAD_START)
    whole = mixture
    for k in range(0, WALKS, lanes(s.x)):
        whole += total(load(s.shares, k)).real
    s.mixture_share[0] = mixture / whole if whole > 0 else 1.0
    scale(1 / whole if whole > 0 else 0.0, s.shares, s.shares, WALKS)


@inline
def _share(s: State, k: int, head_start: float) -> float:
    return max(s.regrets[k].real + head_start, 0.0) / (1 + s.regret_squares[k].real)


@inline
def _clipped(value: Pack, limit: float) -> Pack:
    return value * smaller(limit / root(abs2(value)), 1.0)


@routine
def restart_blend(s: State) -> None:
    for table in (s.regrets, s.regret_squares, s.shares):
        clear(table, STRIDE)
    s.mixture_share[0], s.blend_rows[0], s.mean_square[0] = 1.0, 0.0, 0.0


@routine
def blend_gain(s: State, with_walks: bool) -> None:
    share = s.mixture_share[0].real if with_walks else 1.0
    if with_walks:
        for j in range(s.n):
            s.gain[j] = dot(s.shares, at(s.walk_gains, j * STRIDE), WALKS)
        if constant_of(s) < s.n:
            s.gain[constant_of(s)] -= dot(s.origin, s.gain, s.n)
    for j in range(s.n):
        s.gain[j] += share * dot(s.weights, at(s.gains, j * padded(s.members)), s.members)


@routine
def blend_estimates(s: State) -> None:
    """θ, tr(P) and θ's variance: the members' mean standard error squared, plus their scatter."""
    n, c, stride = s.n, constant_of(s), padded(s.members)
    share, trace = s.mixture_share[0].real, zero(s.x)
    if c < n:
        _restore_constant(s, c)
    for j in range(n):
        walk_thetas = s.constants if j == c else at(s.walk_thetas, j * STRIDE)
        walk_p = s.constant_variances if j == c else at(s.P, lower(j, j) * STRIDE)
        thetas, p = at(s.thetas, j * stride), at(s.diagonals, j * stride)
        theta = dot(s.shares, walk_thetas, WALKS) + share * dot(s.weights, thetas, s.members)
        stderr = scatter = real(zero(s.x))
        for k in range(0, WALKS, lanes(s.x)):
            weight, variance = real(load(s.shares, k)), larger(real(load(walk_p, k)), 0.0)
            trace = fma(weight, variance, trace)
            stderr = fma(weight, root(variance * real(load(s.walk_noise, k))), stderr)
            scatter = fma(weight, abs2(load(walk_thetas, k) - theta), scatter)
        for k in range(0, s.members, lanes(s.x)):
            weight, variance = share * real(load(s.weights, k)), real(load(p, k))
            trace = fma(weight, variance, trace)
            stderr = fma(weight, root(variance * s.noise[0].real), stderr)
            scatter = fma(weight, abs2(load(thetas, k) - theta), scatter)
        s.theta[j], s.variances[j] = theta, total(stderr) ** 2 + total(scatter)
    s.trace_p[0] = total(trace)


@inline
def _restore_constant(s: State, c: int) -> None:
    """Each walk's θ_c and its variance, from the parameters that it keeps about the origin."""
    scale(-1.0, s.origin, s.z, s.n)
    s.z[c] = 1.0
    for k in range(0, WALKS, lanes(s.x)):
        store(s.constants, k, combine(s.z, at(s.walk_thetas, k), STRIDE, s.n))
        is_used = total(load(s.shares, k)) != 0
        variance = hermitian_form(at(s.P, k), s.z, STRIDE, s.n) if is_used else zero(s.x)
        store(s.constant_variances, k, variance)


def blend_fields(n: int) -> dict[str, Field]:
    return {
        **dict.fromkeys(("regrets", "regret_squares", "shares"), array(STRIDE)),
        "variances": array(n),
        **dict.fromkeys(("mixture_share", "blend_rows", "mean_square", "trace_p"), NUMBER),
        **dict.fromkeys(("constants", "constant_variances"), room(STRIDE)),
    }
