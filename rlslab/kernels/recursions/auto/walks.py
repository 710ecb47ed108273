"""The random-walk members: Kalman filters for a range of Q, side by side.

Q = Σ qⱼ·bⱼbⱼᴴ/spreadⱼ, in units of the noise variance. bⱼ moves parameter j and, if there is a
constant, turns the fit about the regressor's mean. So no rate qⱼ depends on a column's units or
offset. The table `rates` has them for each member: first those that pair a rate for the level with
one for all slopes, then a few in which only some slopes move, and last one that learns its own.
"""

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.recursions.auto.regressors import constant_of, move_origin, per_constant
from rlslab.kernels.simd.columns import (
    add_to,
    combine,
    fill_row,
    hermitian_form,
    hermitian_times,
    larger,
    lower,
    smaller,
)
from rlslab.kernels.simd.packs import (
    LANES,
    Pack,
    Pointer,
    abs2,
    at,
    conj,
    if_above,
    lanes,
    load,
    real,
    store,
    total,
    zero,
)
from rlslab.kernels.simd.vectors import add_scaled, clear, copy, dot, padded
from rlslab.kernels.state import NUMBER, Field, Measurement, State, array, history, room

LEVEL_RATES = (0.0, 0.003, 0.03, 0.3, 3.0)
SLOPE_RATES = (0.0, 1e-4, 1e-3, 0.01, 0.1)
# Beside a level that moves a thousand times as fast, a slope's rate makes no difference.
PAIRS = tuple((a, b) for a in LEVEL_RATES for b in SLOPE_RATES if b == 0 or a < 1000 * b)
# Each of these members moves every fourth slope, too slowly for the learner to find out soon.
GROUPS = 4
GROUP_RATE = 1e-4
LEARNER = len(PAIRS) + GROUPS
WALKS = LEARNER + 1
# The blend keeps the forgetting members' error in the column after the walks.
STRIDE = -(-(WALKS + 1) // LANES) * LANES
# Without a constant, 0 and a geometric series up to 1 take the place of the pairs.
RATE_RATIO = 2.2
# Drift stops once a slope's variance, times its regressor's spread, is this large.
LARGEST_SLOPE_VARIANCE = 1e4
# An innovation beyond this many standard deviations is given a larger variance.
CLIP = 4.0
WALK_NOISE_ROWS = 200
ROWS_BEFORE_CLIPPING = 5
# This many times the innovation's variance stands for ∞, and costs as many digits.
DIFFUSE = 1e7


@routine
def let_walk(s: State) -> None:
    """P += Q."""
    c = constant_of(s)
    for j in range(s.n):
        spread = s.x_spreads[j].real
        s.per_spread[j] = s.is_free[j].real / spread if spread > 0 else 0.0
        s.centres[j] = per_constant(s, s.means[j], c) - s.origin[j] if c < s.n else 0.0
    for k in range(0, WALKS, lanes(s.x)):
        for j in range(s.n):
            amount = real(load(s.rates, j * STRIDE + k)) * s.per_spread[j].real
            if j != c:
                size = real(load(s.P, lower(j, j) * STRIDE + k)) * s.x_spreads[j].real
                amount = if_above(size, LARGEST_SLOPE_VARIANCE, 0.0, amount)
            store(s.amounts, j * STRIDE + k, amount)
            add_step(s, at(s.P, k), STRIDE, j, amount)


@inline
def add_step(s: State, P: Pointer, stride: int, j: int, amount: Pack) -> None:
    """P += amount·bⱼbⱼᴴ, where bⱼ is 1 in place j and −centreⱼ in the constant's."""
    c, centre = constant_of(s), s.centres[j]
    add_to(P, lower(j, j) * stride, amount)
    if c < s.n and j != c:
        add_to(P, lower(c, c) * stride, amount * abs2(centre))
        place, value = (lower(j, c), conj(centre)) if j > c else (lower(c, j), centre)
        add_to(P, place * stride, amount * -value)


@routine
def update_walks(s: State, m: Measurement, is_new: bool, is_noisy: bool) -> bool:
    """The Kalman update, with a clipped innovation. False if rounding has spoiled some P.

    A row that determines a new parameter has its exact gain in `s.first_gain`.
    """
    n, c, faults = s.n, constant_of(s), real(zero(s.x))
    copy(s.x, s.z, n)
    if c < n:
        add_scaled(-s.x[c], s.origin, s.z, n)
        s.first_gain[c] += dot(s.origin, s.first_gain, n)
    count = s.walk_rows[0].real
    clip = CLIP**2 if count >= ROWS_BEFORE_CLIPPING else np.inf
    for k in range(0, WALKS, lanes(s.x)):
        P, M, thetas = at(s.P, k), at(s.walk_gains, k), at(s.walk_thetas, k)
        e = m.y - combine(s.z, thetas, STRIDE, n)
        store(s.walk_errors, k, e)
        if is_new:
            _open(s, k, e, m.variance)
            e = zero(P)
        hermitian_times(P, s.z, M, STRIDE, n)
        predicted = m.variance + real(combine(s.z, M, STRIDE, n))
        square, noise = abs2(e) / predicted, real(load(s.walk_noise, k))
        inverse = 1.0 / (predicted * larger(square / (clip * noise), 1.0))
        faults += if_above(predicted, 0.5 * m.variance, 0.0, 1.0)
        for i in range(n - 1, -1, -1):
            gain, row = load(M, i * STRIDE) * inverse, at(P, lower(i, 0) * STRIDE)
            for j in range(i):
                store(row, j * STRIDE, load(row, j * STRIDE) - gain * conj(load(M, j * STRIDE)))
            variance = real(load(row, i * STRIDE) - gain * conj(load(M, i * STRIDE)))
            store(row, i * STRIDE, variance)
            faults += if_above(0.0, variance, 1.0, 0.0)
            store(M, i * STRIDE, gain)
            add_to(thetas, i * STRIDE, gain * e)
        store(s.walk_variances, k, predicted)
        store(s.walk_inverses, k, inverse)
        if is_noisy:
            square = smaller(clip * noise, square)
            store(s.walk_noise, k, noise + (square - noise) / min(count + 1, WALK_NOISE_ROWS))
    return total(faults) == 0


@inline
def _open(s: State, k: int, e: Pack, variance: float) -> None:
    """θ takes the exact step, and P a vast variance along it, which the update then cuts down."""
    P, K = at(s.P, k), s.first_gain
    vast = DIFFUSE * (variance + real(hermitian_form(P, s.z, STRIDE, s.n)))
    for i in range(s.n):
        add_to(s.walk_thetas, i * STRIDE + k, K[i] * e)
        for j in range(i + 1):
            add_to(P, lower(i, j) * STRIDE, vast * (K[i] * conj(K[j])))


@routine
def restart_walks(s: State, member: int) -> None:
    """Give every walk the θ and P of a forgetting member, about a new origin."""
    n, c, stride = s.n, constant_of(s), padded(s.members)
    move_origin(s)
    clear(s.P, lower(n, 0) * STRIDE)
    u, theta = s.first_gain, s.z
    for j in range(n):
        theta[j], d = s.thetas[j * stride + member], s.d[j * stride + member]
        clear(u, n)
        u[j] = 1.0
        for i in range(j):
            u[i] = s.U[(i * n - lower(i, 0) + j - i - 1) * stride + member]
        if c < n:
            u[c] += dot(s.origin, u, n)
        for i in range(n):
            for other in range(i + 1 if d * u[i] != 0 else 0):
                s.P[lower(i, other) * STRIDE] += d * u[i] * conj(u[other])
    if c < n:
        theta[c] += dot(s.origin, theta, n)
    for j in range(n):
        fill_row(s.walk_thetas, STRIDE, j, theta[j])
    for place in range(lower(n, 0)):
        fill_row(s.P, STRIDE, place, s.P[place * STRIDE])
    fill_row(s.walk_noise, STRIDE, 0, s.noise[0])


@routine
def spread_rates(s: State) -> None:
    """Set the rates of all but the learner."""
    c = constant_of(s)
    slopes = s.n if c == s.n else s.n - 1
    for j in range(s.n):
        rates, slope = at(s.rates, j * STRIDE), j - 1 if j > c else j
        for k, (level_rate, slope_rate) in enumerate(PAIRS):
            if c == s.n:
                rates[k] = RATE_RATIO ** (k + 1 - len(PAIRS)) if k else 0.0
            else:
                rates[k] = level_rate if j == c else slope_rate
        for group in range(GROUPS):
            is_moved = j != c and slope % GROUPS == group % slopes
            rates[len(PAIRS) + group] = GROUP_RATE if is_moved else 0.0


def walk_fields(n: int) -> dict[str, Field]:
    return {
        "P": history(n * (n + 1) // 2, STRIDE),
        **dict.fromkeys(("walk_thetas", "rates"), history(n, STRIDE)),
        "walk_noise": array(STRIDE),
        "walk_rows": NUMBER,
        "is_free": array(n),
        **dict.fromkeys(("walk_gains", "amounts"), room(n, STRIDE)),
        **dict.fromkeys(("walk_errors", "walk_variances", "walk_inverses"), room(STRIDE)),
        **dict.fromkeys(("per_spread", "centres", "first_gain"), room(n)),
    }
