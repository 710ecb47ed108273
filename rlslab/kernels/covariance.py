"""Recursions that carry P itself: Bierman's UD form, the textbook form and Joseph's form."""

import math
from typing import NamedTuple

import numpy as np

from rlslab.kernels.compiler import inline
from rlslab.kernels.packs import (
    Number,
    Pack,
    Pointer,
    abs2,
    at,
    conj,
    fma,
    lanes,
    load,
    store,
    total,
    zero,
)
from rlslab.kernels.state import (
    NUMBER,
    Field,
    Measurement,
    Recursion,
    State,
    array,
    scratch,
    triangle,
)
from rlslab.kernels.vectors import (
    accumulate_outer,
    add_scaled,
    clear,
    combine_rows,
    dot,
    four_dots,
    four_rows,
    inner,
    padded,
    scale,
)

COUNTS = {"count": NUMBER, "count2": NUMBER}


@inline
def count(s: State, m: Measurement) -> None:
    """Σλᵏ and Σλ²ᵏ over the measurements, which give σ² its degrees of freedom."""
    seen = 1.0 if m.seen else 0.0
    s.count[0] = fma(m.lam, s.count[0].real, seen)
    s.count2[0] = fma(m.lam * m.lam, s.count2[0].real, seen)


def _error_fields(n: int) -> dict[str, Field]:
    return {**COUNTS, "cost": NUMBER, "moments": triangle(n), "trace_p": NUMBER}


@inline
def note_errors(s: State, m: Measurement, normalised_square: float) -> None:
    """What standard errors need: the criterion's minimum and, under forgetting, Σλ²ᵏ x̄xᵀ."""
    count(s, m)
    s.cost[0] = fma(m.lam, s.cost[0].real, normalised_square)
    if s.lam[0].real < 1:
        accumulate_outer(s.moments, m.lam * m.lam, 1 / m.variance, s.x, s.n)


@inline
def stored_trace(s: State) -> float:
    return s.trace_p[0].real


@inline
def ud_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """P = U·diag(d)·Uᴴ with U unit upper triangular. For each column uⱼ in turn:

    f = x·uⱼ,  g = dⱼ·f̄/λ,  α' = α + f·g,  dⱼ = dⱼ·α/(λα'),  uⱼ −= b·f/α,  b += g·uⱼ(old).

    α starts at the noise variance and ends at the innovation's; b ends at P·x̄. The columns are
    taken four at a time, and tr(P) = Σ dⱼ·‖uⱼ‖² is summed on the way.
    """
    n, x, b = s.n, s.x, s.gain
    e = m.y - dot(x, s.theta, n)
    growth, alpha = 1 / m.lam, (m.variance, 1 / m.variance)
    diagonal, columns = zero(x), s.U
    clear(b, padded(n))
    for j in range(0, n, 4):
        u0, u1, u2, u3 = four_rows(columns, j + 4)
        f0, f1, f2, f3 = four_dots(columns, x, j + 4)
        c0, alpha = _pivot(s.d, j, f0, growth, alpha)
        c1, alpha = _pivot(s.d, j + 1, f1, growth, alpha)
        c2, alpha = _pivot(s.d, j + 2, f2, growth, alpha)
        c3, alpha = _pivot(s.d, j + 3, f3, growth, alpha)
        q0 = q1 = q2 = q3 = zero(x)
        for i in range(0, j + 4, lanes(x)):
            partial, q0 = _shear(u0, i, c0, load(b, i), q0)
            partial, q1 = _shear(u1, i, c1, partial, q1)
            partial, q2 = _shear(u2, i, c2, partial, q2)
            partial, q3 = _shear(u3, i, c3, partial, q3)
            store(b, i, partial)
        diagonal += fma(c0.d, q0, c1.d * q1) + fma(c2.d, q2, c3.d * q3)
        columns = at(columns, 4 * (j + 4))
    predicted, inverse = alpha
    for i in range(0, n, lanes(x)):
        gain = inverse * load(b, i)
        store(s.gain, i, gain)
        store(s.theta, i, fma(e, gain, load(s.theta, i)))
    note_errors(s, m, abs2(e) * inverse)
    s.trace_p[0] = total(diagonal).real
    # 0·α is NaN if α has overflowed, which would otherwise leave a finite but wrong state.
    return e, predicted, s.trace_p[0].real + 0 * predicted


class _Column(NamedTuple):
    g: Number
    shift: Number
    d: float


@inline
def _pivot(
    d: Pointer, j: int, f: Number, growth: float, alpha: tuple[float, float]
) -> tuple[_Column, tuple[float, float]]:
    """The scalar part of column j's update. `alpha` is α with its reciprocal."""
    before, inverse_before = alpha
    old = d[j].real * growth
    after = fma(old, abs2(f), before)
    inverse = 1 / after
    d[j] = old * (before * inverse)
    return _Column(old * conj(f), -f * inverse_before, d[j].real), (after, inverse)


@inline
def _shear(u: Pointer, i: int, column: _Column, b: Pack, squares: Pack) -> tuple[Pack, Pack]:
    """Update one pack of a column. Returns that pack of b, and the running sum of |u|²."""
    old = load(u, i)
    new = fma(column.shift, b, old)
    store(u, i, new)
    return fma(column.g, old, b), fma(new, conj(new), squares)


@inline
def ud_diagonal(s: State) -> float:
    """The diagonal of P is Σ dⱼ·|uⱼ|², and its determinant Π dⱼ."""
    clear(s.diagonal, s.n)
    column, log_det = s.U, 0.0
    for j in range(s.n):
        d = s.d[j].real
        for i in range(0, j + 1, lanes(column)):
            u = load(column, i)
            store(s.diagonal, i, fma(d * u, conj(u), load(s.diagonal, i)))
        log_det += math.log(d) if d > 0 else 0.0
        column = at(column, padded(j + 1))
    return log_det


@inline
def dense_diagonal(s: State) -> float:
    for i in range(s.n):
        s.diagonal[i] = abs(s.P[i * padded(s.n) + i])
    return np.nan


@inline
def note_diagonal(s: State) -> float:
    """Store tr(P) of a dense P, and return Σ|Pᵢᵢ|."""
    trace = extent = 0.0
    for i in range(s.n):
        trace += s.P[i * padded(s.n) + i].real
        extent += abs(s.P[i * padded(s.n) + i].real)
    s.trace_p[0] = trace
    return extent


@inline
def _dense_update(s: State, m: Measurement, growth: float) -> tuple[Number, float]:
    """With growth·P for P:  M = P·x̄,  α = r + x·M,  K = M/α,  θ += K·e,  P −= M·Mᴴ/α.

    This order of products keeps P exactly Hermitian, though not definite.
    """
    n, conj_m = s.n, s.M
    e = m.y - dot(s.x, s.theta, n)
    combine_rows(s.x, s.P, conj_m, n)
    scale(growth, conj_m, conj_m, n)
    alpha = m.variance + inner(s.x, conj_m, n).real
    inverse = 1 / alpha
    for i in range(0, n, lanes(s.x)):
        part = load(conj_m, i)
        store(s.gain, i, conj(part) * inverse)
        for j in range(n):
            row = at(s.P, j * padded(n))
            store(row, i, fma(-inverse, conj(conj_m[j]) * part, growth * load(row, i)))
    add_scaled(e, s.gain, s.theta, n)
    return e, alpha


@inline
def textbook_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    e, alpha = _dense_update(s, m, 1 / m.lam)
    note_errors(s, m, abs2(e) / alpha)
    return e, alpha, note_diagonal(s) + 0 * alpha


@inline
def joseph_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """P = P/λ + Q. The textbook update then gives B = (I − Kx)·P, and Joseph's form is

    B·(I − Kx)ᴴ + r·KKᴴ = B + c·Kᴴ with c = r·K − B·x̄, of which the Hermitian part is kept.
    But for rounding c is zero: it mends what the textbook update lost.
    """
    n, half = s.n, s.M
    if m.first:
        growth = 1 / m.lam
        for i in range(0, n * padded(n), lanes(s.P)):
            store(s.P, i, fma(growth, load(s.P, i), load(s.Q, i)))
    e, alpha = _dense_update(s, m, 1.0)
    combine_rows(s.x, s.P, half, n)
    for i in range(0, n, lanes(s.x)):
        store(half, i, 0.5 * (m.variance * load(s.gain, i) - conj(load(half, i))))
    for i in range(0, n, lanes(s.x)):
        conj_gain, conj_half = conj(load(s.gain, i)), conj(load(half, i))
        for j in range(n):
            row = at(s.P, j * padded(n))
            store(row, i, load(row, i) + (half[j] * conj_gain + s.gain[j] * conj_half))
    return e, alpha, note_diagonal(s) + 0 * alpha


UD = Recursion(
    "ud",
    lambda n, k: {"U": triangle(n), "d": array(n), **_error_fields(n)},
    ud_step,
    stored_trace,
    ud_diagonal,
    unrolled_up_to=8,
)
TEXTBOOK = Recursion(
    "textbook",
    lambda n, k: {"P": array(n, n), "M": scratch(n), **_error_fields(n)},
    textbook_step,
    stored_trace,
    dense_diagonal,
)
JOSEPH = Recursion(
    "joseph",
    lambda n, k: {"P": array(n, n), "Q": array(n, n), "M": scratch(n), "trace_p": NUMBER},
    joseph_step,
    stored_trace,
    dense_diagonal,
    unrolled_up_to=4,
)
