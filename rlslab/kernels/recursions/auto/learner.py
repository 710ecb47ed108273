"""The random walk that learns a rate for each parameter, by descent on its squared innovations.

Column j of the tables `D` and `h` holds the derivatives of its P and θ by log qⱼ. They cost n³ a
step, so for large n there are none, and the rates stay as they began.
"""

import math

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.recursions.auto.regressors import constant_of
from rlslab.kernels.recursions.auto.walks import LEARNER, ROWS_BEFORE_CLIPPING, STRIDE, add_step
from rlslab.kernels.simd.columns import add_to, combine, hermitian_times, lower
from rlslab.kernels.simd.packs import (
    abs2,
    at,
    conj,
    fma,
    lanes,
    load,
    only_between,
    real,
    store,
    zero,
)
from rlslab.kernels.simd.vectors import clear, padded
from rlslab.kernels.state import Field, State, history, room

MOST_LEARNT = 48
# The rates start low, because the data show a rate that is too low much sooner than one too high.
FIRST_LEVEL_RATE = 1e-4
FIRST_SLOPE_RATE = 1e-6
LOWEST_RATE = 1e-9
HIGHEST_RATE = 400.0
# The step in log q for a gradient of the usual size, and what is added over the first rows.
STEP = 0.04
EARLY_STEP = 0.13
EARLY_ROWS = 30
GRADIENT_ROWS = 200
# The gradient is that of Student's t with this many degrees of freedom, which tames spikes.
FREEDOM = 8.0


@routine
def let_derivatives_walk(s: State) -> None:
    """Dⱼ += qⱼ·bⱼbⱼᴴ/spreadⱼ."""
    for j in range(s.learnt):
        k = j & -lanes(s.x)
        amount = only_between(zero(s.x) + s.amounts[j * STRIDE + LEARNER], k, j, j + 1)
        add_step(s, at(s.D, k), padded(s.learnt), j, amount)


@routine
def learn_rates(s: State, is_new: bool, is_noisy: bool) -> None:
    """With the row's gain K and variance F, u = Dⱼ·z̄, a = z·u and b = z·hⱼ:

    hⱼ += (u − K·a)·e/F − K·b,  Dⱼ −= u·Kᴴ + K·uᴴ − a·K·Kᴴ.  The gradient is Re(ē·b).
    """
    n, stride, K = s.n, padded(s.learnt), s.first_gain
    for j in range(n):
        K[j] = s.walk_gains[j * STRIDE + LEARNER]
    e = s.walk_errors[LEARNER] * (0.0 if is_new else 1.0)
    weighted = e * s.walk_inverses[LEARNER].real
    for k in range(0, s.learnt, lanes(s.x)):
        D, h, u = at(s.D, k), at(s.h, k), at(s.u, k)
        hermitian_times(D, s.z, u, stride, n)
        a, b = real(combine(s.z, u, stride, n)), combine(s.z, h, stride, n)
        store(s.gradients, k, real(conj(e) * b))
        for i in range(n):
            u_i, K_i = load(u, i * stride), K[i]
            add_to(h, i * stride, (u_i - K_i * a) * weighted - K_i * b)
            u_i = u_i - 0.5 * K_i * a
            store(u, i * stride, u_i)
            for j in range(i + 1):
                change = fma(K_i, conj(load(u, j * stride)), u_i * conj(K[j]))
                store(D, j * stride, load(D, j * stride) - change)
            D = at(D, (i + 1) * stride)
    count = s.walk_rows[0].real
    if is_noisy and count >= ROWS_BEFORE_CLIPPING:
        _descend(s, abs2(e), count + 1)


@inline
def _descend(s: State, square: float, count: float) -> None:
    usual = s.walk_variances[LEARNER].real * s.walk_noise[LEARNER].real
    weight = (FREEDOM + 1) / (FREEDOM * usual + square)
    step = STEP + EARLY_STEP / (1 + count / EARLY_ROWS)
    gain = 1 / min(count - ROWS_BEFORE_CLIPPING, GRADIENT_ROWS)
    for j in range(s.learnt):
        gradient, size = weight * s.gradients[j].real, s.gradient_sizes[j].real
        size += gain * (gradient * gradient - size)
        s.gradient_sizes[j] = size
        if size > 0:
            change = max(-1.0, min(1.0, step * gradient / math.sqrt(size)))
            rate = s.rates[j * STRIDE + LEARNER].real * math.exp(change)
            s.rates[j * STRIDE + LEARNER] = max(LOWEST_RATE, min(HIGHEST_RATE, rate))


@inline
def reset_rate(s: State, j: int) -> None:
    if j < s.n:
        rate = FIRST_LEVEL_RATE if j == constant_of(s) else FIRST_SLOPE_RATE
        s.rates[j * STRIDE + LEARNER] = rate


@inline
def reset_derivatives(s: State) -> None:
    clear(s.D, lower(s.n, 0) * padded(s.learnt))
    clear(s.h, s.n * padded(s.learnt))


def learner_fields(n: int, learnt: int) -> dict[str, Field]:
    return {
        "D": history(n * (n + 1) // 2, learnt),
        "h": history(n, learnt),
        "gradient_sizes": history(learnt),
        "u": room(n, learnt),
        "gradients": room(learnt),
    }
