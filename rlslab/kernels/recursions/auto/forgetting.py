"""The forgetting members: least squares for a range of λ, side by side in Bierman's UD form.

Each has P = U·diag(d)·Uᴴ; the table `U` holds what lies above the diagonal, row after row. A
parameter that is known, or not yet determined, has d = 0.
"""

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.factor import Factor
from rlslab.kernels.simd.columns import add_to, combine, copy_column, fill_row, lower, smaller
from rlslab.kernels.simd.packs import (
    Pack,
    Pointer,
    abs2,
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
from rlslab.kernels.simd.vectors import add_scaled, clear, padded
from rlslab.kernels.state import Field, Measurement, State, history, room

# A member forgets only what the row measures once a variance has grown by this factor.
LARGEST_GROWTH = 1e3
# Bierman's update subtracts nothing, so a variance this large is the exact start to rounding.
UNDETERMINED = 1e40


@routine
def predict_forgetting(s: State, m: Measurement) -> float:
    """Each member's error, f = Uᵀx and x·P·x̄. Returns the mixture's predicted variance."""
    n, stride, predicted = s.n, padded(s.members), zero(s.x)
    for k in range(0, s.members, lanes(s.x)):
        U, f, spread = at(s.U, k), at(s.f, k), zero(s.x)
        for j in range(n):
            store(f, j * stride, zero(f) + s.x[j])
        for i in range(n):
            x_i = s.x[i]
            spread = fma(load(s.d, i * stride + k), abs2(load(f, i * stride)), spread)
            for j in range(i + 1, n):
                store(f, j * stride, fma(x_i, load(U, 0), load(f, j * stride)))
                U = at(U, stride)
        store(s.errors, k, m.y - combine(s.x, at(s.thetas, k), stride, n))
        store(s.spreads, k, spread)
        predicted = fma(load(s.weights, k), spread / _lam(s, m, k), predicted)
    return m.variance + total(predicted).real


@routine
def update_forgetting(s: State, m: Measurement) -> None:
    """With c = x·P·x̄:  θ += P·x̄·e/(λr + c), and P = g·(P⁻¹ + w·x̄xᵀ)⁻¹.

    Exponential forgetting has g = 1/λ and w = 1/(λr). A member at its cap has g = 1 and
    w = 1/r − (1−λ)/c, which is Kulhavý's directional forgetting and needs no units.
    """
    n, stride = s.n, padded(s.members)
    for k in range(0, s.members, lanes(s.x)):
        lam, spread = _lam(s, m, k), real(load(s.spreads, k))
        headroom = real(load(s.headroom, k))
        along = 1 / m.variance - if_above(spread, 0.0, (1.0 - lam) / spread, 0.0)
        growth = if_above(headroom, 0.0, 1.0 / lam, 1.0)
        weight = if_above(headroom, 0.0, growth / m.variance, along)
        d, f, shift = at(s.d, k), at(s.f, k), at(s.shears, k)
        alpha = inverse = real(zero(d)) + 1.0
        for j in range(n):
            old, f_j = real(load(d, j * stride)), load(f, j * stride)
            store(shift, j * stride, (0.0 - weight) * inverse * f_j)
            store(f, j * stride, old * conj(f_j))
            before, alpha = alpha, fma(weight * old, abs2(f_j), alpha)
            inverse = 1.0 / alpha
            store(d, j * stride, growth * old * (before * inverse))
        U, e = at(s.U, k), load(s.errors, k)
        to_gain = 1.0 / fma(lam, m.variance, spread)
        headroom = real(zero(d)) + 1.0
        for i in range(n):
            b, variance = load(f, i * stride), real(load(d, i * stride))
            for j in range(i + 1, n):
                old_u = load(U, 0)
                new_u = fma(load(shift, j * stride), b, old_u)
                store(U, 0, new_u)
                b = fma(load(f, j * stride), old_u, b)
                variance = fma(real(load(d, j * stride)), abs2(new_u), variance)
                U = at(U, stride)
            place = i * stride + k
            store(s.gains, place, b * to_gain)
            add_to(s.thetas, place, b * to_gain * e)
            store(s.diagonals, place, variance)
            # A constant's variance depends on where the other regressors have their zero.
            if s.levels[i] == 0:
                lowest = smaller(variance, real(load(s.lowest, place)))
                store(s.lowest, place, if_above(variance, 0.0, lowest, np.inf))
                headroom = if_above(variance, LARGEST_GROWTH * lowest, 0.0, headroom)
        store(s.headroom, k, headroom)


@inline
def _lam(s: State, m: Measurement, k: int) -> Pack:
    """Columns that only fill up the last pack never forget."""
    lam = real(load(s.lams, k))
    return if_above(lam, 0.0 if m.first else 1.0, lam, 1.0)


@routine
def determine(s: State, j: int, variance: float) -> None:
    """Open parameter j to the next row, which alone would give it this variance."""
    fill_row(s.d, padded(s.members), j, UNDETERMINED * variance)
    _lift_caps(s)


@routine
def restart_forgetting(s: State, source: Factor, theta: Pointer) -> None:
    """Give every member the state of a factor, whose R is U⁻¹."""
    n, stride, u, row = s.n, padded(s.members), source.spare, 0
    for i in range(n):
        clear(u, n)
        u[i], variance = 1.0, 0.0
        for j in range(i, n):
            d = source.v[j].real if source.v[j].real < np.inf else 0.0
            variance += d * abs2(u[j])
            if u[j] != 0:
                add_scaled(-u[j], at(source.R, j * padded(n)), u, n)
            if j > i:
                fill_row(s.U, stride, row, u[j])
                row += 1
            else:
                fill_row(s.d, stride, i, d)
        fill_row(s.diagonals, stride, i, variance)
        fill_row(s.thetas, stride, i, theta[i])
    clear(s.arrears, s.members)
    _lift_caps(s)


@routine
def renew(s: State, source: int, target: int) -> None:
    n, stride = s.n, padded(s.members)
    copy_column(s.U, stride, lower(n - 1, 0), source, target)
    for table in (s.d, s.thetas, s.diagonals):
        copy_column(table, stride, n, source, target)


@inline
def _lift_caps(s: State) -> None:
    for j in range(s.n):
        fill_row(s.lowest, padded(s.members), j, np.inf)
    fill_row(s.headroom, padded(s.members), 0, 1.0)


def forgetting_fields(n: int, members: int) -> dict[str, Field]:
    return {
        "U": history(max(n * (n - 1) // 2, 1), members),
        **dict.fromkeys(("d", "thetas", "lowest", "diagonals"), history(n, members)),
        "headroom": history(members),
        **dict.fromkeys(("f", "shears", "gains"), room(n, members)),
        "spreads": room(members),
    }
