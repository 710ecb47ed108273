"""The a-priori least-squares lattice with error feedback: `rls` on a delay line, in O(n).

A sample enters as f = b = u, g = 1 and e = y, and passes through the n stages. Samples go in
groups: while stage m takes one group, stage m + 1 takes the group before it. Four such stages are
independent and fill a pack, and their state stays in registers for a whole group. The bits are
those of taking one sample at a time.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rlslab.kernels.compiler import inline, kernel, routine
from rlslab.kernels.simd.packs import (
    LANES,
    Number,
    Pointer,
    abs2,
    address,
    at,
    conj,
    fma,
    if_above,
    lanes,
    load,
    real,
    store,
    total,
    zero,
)
from rlslab.kernels.simd.vectors import inner

# The rows of the stages' array: the forward and backward energies, the coefficients κf, κb and h,
# and from the last sample the backward error β, the conversion factor γ and w = γ·β̄/B.
F, B, KAPPA_F, KAPPA_B, H, BETA, GAMMA, W, STAGE_ROWS = range(9)
# The numbers beside them. LEVEL is the input's energy under forgetting, and PEAK its largest value.
LAM, FLOOR, LEVEL, PEAK, NUMBERS = range(5)
# A sample's place among the others: each of its signals has a lane for each group, the last first.
FORWARD, BACKWARD, CONVERSION, ERROR, FORGETTING, SAMPLE_SIZE = range(0, 6 * LANES, LANES)
# The rows of the room in which the taps are worked out.
TAPS, GAIN, PREDICTOR, COLUMN, TAP_ROWS = range(5)

LONGEST_GROUP = 64
SILENCE = 1e-3
"""Nothing is forgotten while the level is at most this share of its peak."""


def width_for(n: int) -> int:
    """The length of a row, with room for the packs that reach past its end."""
    return n + 2 * LANES


def _stage_on(get: Callable[..., Any], put: Callable[..., None]) -> Callable[..., None]:
    @inline
    def stage(s: Pointer, width: int, samples: Pointer, length: int, floor: float) -> None:
        """The stage at `s` takes a group of samples.

        F′ = λF + γ|f|²      f′ = f − κf·β      κf += w·f′
        B′ = λB + g|b|²      b′ = β − κb·f      κb += γ·f̄·b′/F′
        w′ = g·b̄/B′          e′ = e − h·b       h += w′·e′
        β′ = b,  γ′ = g      g′ = g·λB/B′
        """
        energy_f, energy_b = real(get(s, F * width)), real(get(s, B * width))
        kappa_f, kappa_b, h = get(s, KAPPA_F * width), get(s, KAPPA_B * width), get(s, H * width)
        beta, gamma, w = get(s, BETA * width), real(get(s, GAMMA * width)), get(s, W * width)
        for i in range(length):
            v = at(samples, i * SAMPLE_SIZE)
            f, b, g = get(v, FORWARD), get(v, BACKWARD), real(get(v, CONVERSION))
            next_f, next_b = fma(-1.0 * kappa_f, beta, f), fma(-1.0 * kappa_b, f, beta)
            next_e = fma(-1.0 * h, b, get(v, ERROR))
            # The floor is for an input that can be predicted exactly, such as a constant.
            lam = real(get(v, FORGETTING))
            faded_f, faded_b = lam * energy_f, lam * energy_b
            faded_f = if_above(floor, faded_f, floor, faded_f)
            faded_b = if_above(floor, faded_b, floor, faded_b)
            energy_f, energy_b = fma(gamma, abs2(f), faded_f), fma(g, abs2(b), faded_b)
            kappa_f = fma(w, next_f, kappa_f)
            kappa_b = fma(gamma / energy_f * conj(f), next_b, kappa_b)
            rate = g / energy_b
            beta, gamma, w = b, g, rate * conj(b)
            h = fma(w, next_e, h)
            put(v, FORWARD, next_f)
            put(v, BACKWARD, next_b)
            put(v, CONVERSION, rate * faded_b)
            put(v, ERROR, next_e)
        put(s, F * width, energy_f)
        put(s, B * width, energy_b)
        put(s, KAPPA_F * width, kappa_f)
        put(s, KAPPA_B * width, kappa_b)
        put(s, H * width, h)
        put(s, BETA * width, beta)
        put(s, GAMMA * width, gamma)
        put(s, W * width, w)

    return stage


@inline
def _get_one(pointer: Pointer, i: int) -> Number:
    return pointer[i]


@inline
def _put_one(pointer: Pointer, i: int, value: Number) -> None:
    pointer[i] = value


_pack_of_stages, _one_stage = _stage_on(load, store), _stage_on(_get_one, _put_one)


@routine
def _pass_through(
    s: Pointer, width: int, n: int, v: Pointer, groups: int, length: int, floor: float
) -> None:
    """One group of samples, or a pack of groups, goes through all the stages."""
    for wave in range(groups + n - 1):
        first, end = max(0, wave - groups + 1), min(n, wave + 1)
        if end - first == LANES:
            _pack_of_stages(at(s, first), width, v, length, floor)
            continue
        for m in range(first, end):
            _one_stage(at(s, m), width, at(v, groups - 1 - wave + m), length, floor)


@routine
def _prediction(s: Pointer, width: int, n: int, u: Number) -> Number:
    """x·θ for the next sample u."""
    f, b, result = u, u, 0 * u
    for m in range(n):
        beta = s[BETA * width + m]
        result += s[H * width + m] * b
        f, b = f - s[KAPPA_F * width + m] * beta, beta - s[KAPPA_B * width + m] * f
    return result


@routine
def _work_out_taps(
    s: Pointer, width: int, n: int, room: Pointer, filters: Pointer, keeps: bool
) -> float:
    """θ and the gain k, in `room`. Returns tr(P). With `keeps`, each c goes to the `filters`.

    From the forward and backward error filters a = c = (1), each stage does

        θ += h·c,  P += c·cᴴ/B,  c⁻ = c + β·k,  k += w·c,
        (a, c) = ((a, 0) − κf·(0, c⁻),  (0, c⁻) − κb·(a, 0)).
    """
    for i in range(TAP_ROWS * width):
        room[i] = 0.0
    theta, k = at(room, TAPS * width), at(room, GAIN * width)
    # `a` lacks its leading 1, and c grows towards the front.
    a, c, trace = at(room, PREDICTOR * width), at(room, COLUMN * width + n), 0.0
    c[0] = 1.0
    for m in range(n):
        h, beta, w = s[H * width + m], s[BETA * width + m], s[W * width + m]
        minus_kappa_f, minus_kappa_b = -s[KAPPA_F * width + m], -s[KAPPA_B * width + m]
        for i in range(m + 1 if keeps else 0):
            filters[m * n + i] = c[i]
        squares = zero(s)
        for i in range(0, m + 1, lanes(s)):
            own_a, own_c, own_k = load(a, i), load(c, i), load(k, i)
            earlier = fma(beta, own_k, own_c)
            squares = fma(own_c, conj(own_c), squares)
            store(theta, i, fma(h, own_c, load(theta, i)))
            store(k, i, fma(w, own_c, own_k))
            store(a, i, fma(minus_kappa_f, earlier, own_a))
            store(c, i, fma(minus_kappa_b, own_a, earlier))
        c = at(c, -1)
        c[0] = minus_kappa_b
        trace += total(squares).real / s[B * width + m].real
    return trace


@inline
def _enter(v: Pointer, numbers: Pointer, u: Number, y: Number) -> None:
    """Put a sample before the first stage."""
    level = numbers[LEVEL]
    lam = numbers[LAM] if level + abs2(u) > SILENCE * numbers[PEAK] else 1.0
    numbers[LEVEL] = lam * level + abs2(u)
    numbers[PEAK] = max(numbers[PEAK], numbers[LEVEL])
    v[FORWARD], v[BACKWARD], v[CONVERSION], v[ERROR], v[FORGETTING] = u, u, 1.0, y, lam


@routine
def _take(
    s: Pointer,
    width: int,
    n: int,
    numbers: Pointer,
    v: Pointer,
    u: Pointer,
    errors: Pointer,
    most: int,
) -> tuple[int, float]:
    """Some of the next `most` samples: a missing one alone, or as many others as fill the groups.

    Returns their number and the last one's g; or on overflow, the number before it and NaN.
    """
    count = 0
    while count < min(most, lanes(s) * LONGEST_GROUP) and errors[count] == errors[count]:
        count += 1
    groups = lanes(s) if count >= lanes(s) else 1
    is_missing, length, g = count == 0, max(count // groups, 1), 1.0
    for group in range(groups):
        for i in range(length):
            t = group * length + i
            y = _prediction(s, width, n, u[t]) if is_missing else errors[t]
            _enter(at(v, i * SAMPLE_SIZE + groups - 1 - group), numbers, u[t], y)
    _pass_through(s, width, n, v, groups, length, numbers[FLOOR])
    for group in range(groups):
        for i in range(length):
            t, own = group * length + i, at(v, i * SAMPLE_SIZE + groups - 1 - group)
            e, g = own[ERROR], own[CONVERSION].real
            if not math.isfinite(abs2(u[t]) + abs2(e) + g):
                return t, np.nan
            errors[t] = e * np.nan if is_missing else e
    return groups * length, g


@kernel
def run_lattice(
    stages: np.ndarray,
    numbers: np.ndarray,
    samples: np.ndarray,
    room: np.ndarray,
    u: np.ndarray,
    errors: np.ndarray,
    kept: np.ndarray,
    theta: np.ndarray,
    series: np.ndarray,
) -> int:
    """Take the samples u, and turn their outputs in `errors` into innovations.

    A missing output is replaced by its prediction, which leaves θ as it is. For each row in `kept`,
    `theta` gets the taps and `series` gets tr(P), the predicted variance and the gain's norm.
    Returns the row at which the state overflowed, or −1.
    """
    s, v, own = address(stages), address(samples), address(numbers)
    width, n, t, g = stages.shape[1], theta.shape[1], 0, 1.0
    taps, gain = at(address(room), TAPS * width), at(address(room), GAIN * width)
    for row in range(len(kept) + 1):
        end = kept[row] + 1 if row < len(kept) else len(u)
        while t < end:
            next_u, next_y = at(address(u), t), at(address(errors), t)
            count, g = _take(s, width, n, own, v, next_u, next_y, end - t)
            t += count
            if math.isnan(g):
                return t
        if row == len(kept):
            break
        series[row, 0] = _work_out_taps(s, width, n, address(room), taps, False)
        series[row, 1] = 1 / g if errors[t - 1] == errors[t - 1] else np.nan
        series[row, 2] = math.sqrt(inner(gain, gain, n).real)
        if not math.isfinite(inner(taps, taps, n).real):
            return t - 1
        for i in range(n):
            theta[row, i] = taps[i]
    return -1


@kernel
def read_filters(stages: np.ndarray, room: np.ndarray, filters: np.ndarray) -> None:
    """Each stage's c as a row of `filters`, and the gain in `room`."""
    s, width = address(stages), stages.shape[1]
    _work_out_taps(s, width, len(filters), address(room), address(filters), True)
