"""Least squares in Bierman's UD form."""

import math
from typing import NamedTuple

from rlslab.kernels.compiler import inline
from rlslab.kernels.covariance import error_fields, note_errors, stored_trace
from rlslab.kernels.simd.packs import (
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
from rlslab.kernels.simd.vectors import clear, dot, four_dots, four_rows, padded
from rlslab.kernels.state import Measurement, Recursion, State, array, triangle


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


UD = Recursion(
    "ud",
    lambda n, k: {"U": triangle(n), "d": array(n), **error_fields(n)},
    ud_step,
    stored_trace,
    ud_diagonal,
    unrolled_up_to=8,
)
