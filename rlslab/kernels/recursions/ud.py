"""Least squares in Bierman's UD form."""

import math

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
    real,
    store,
    sums_before,
    total,
    zero,
)
from rlslab.kernels.simd.vectors import clear, dot, four, four_dots, four_rows, padded
from rlslab.kernels.state import Measurement, Recursion, State, array, scratch, triangle


@inline
def ud_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """P = U·diag(d)·Uᴴ with U unit upper triangular. For each column uⱼ in turn:

    fⱼ = x·uⱼ,  gⱼ = dⱼ·f̄ⱼ/λ,  αⱼ = αⱼ₋₁ + fⱼ·gⱼ,  dⱼ = dⱼ·αⱼ₋₁/(λαⱼ),  hⱼ = −fⱼ/αⱼ₋₁,
    (uⱼ, b) = (uⱼ + hⱼ·b, b + gⱼ·uⱼ).

    α starts at the noise variance and ends at the innovation's; b starts at 0 and ends at P·x̄.
    The work is split into three passes over all the columns, so that the scalar part, with its
    divisions, can be done a pack at a time.
    """
    n = s.n
    e = m.y - dot(s.x, s.theta, n)
    _project(s)
    predicted = _pivot(s, m)
    inverse = 1 / predicted
    note_errors(s, m, abs2(e) * inverse)
    s.trace_p[0] = _shear(s)
    for i in range(0, n, lanes(s.x)):
        gain = inverse * load(s.gain, i)
        store(s.gain, i, gain)
        store(s.theta, i, fma(e, gain, load(s.theta, i)))
    # 0·α is NaN if α has overflowed, which would otherwise leave a finite but wrong state.
    return e, predicted, s.trace_p[0].real + 0 * predicted


@inline
def _project(s: State) -> None:
    """f = Uᵀx, which waits in h."""
    columns = s.U
    for j in range(0, s.n, 4):
        four_dots(columns, s.x, j + 4, at(s.h, j))
        columns = at(columns, 4 * (j + 4))


@inline
def _pivot(s: State, m: Measurement) -> float:
    """g, h and the new d. Returns the last α."""
    growth, alpha = 1 / m.lam, m.variance
    for j in range(0, s.n, lanes(s.d)):
        f, d = load(s.h, j), growth * real(load(s.d, j))
        terms = d * abs2(f)
        before = alpha + sums_before(terms)
        after = before + terms
        alpha += total(terms)
        store(s.g, j, d * conj(f))
        store(s.h, j, f * (-1.0 / before))
        store(s.d, j, d * (before / after))
    return alpha


@inline
def _shear(s: State) -> float:
    """The new U, and b in `gain`. Returns tr(P) = Σ dⱼ·‖uⱼ‖², which is summed on the way."""
    b, columns, diagonal = s.gain, s.U, zero(s.U)
    for j in range(0, s.n, 4):
        u0, u1, u2, u3 = four_rows(columns, j + 4)
        g0, g1, g2, g3 = four(s.g, j)
        h0, h1, h2, h3 = four(s.h, j)
        q0 = q1 = q2 = q3 = zero(b)
        clear(at(b, j), 4)
        for i in range(0, j + 4, lanes(b)):
            partial, q0 = _shear_pack(u0, i, g0, h0, load(b, i), q0)
            partial, q1 = _shear_pack(u1, i, g1, h1, partial, q1)
            partial, q2 = _shear_pack(u2, i, g2, h2, partial, q2)
            partial, q3 = _shear_pack(u3, i, g3, h3, partial, q3)
            store(b, i, partial)
        d0, d1, d2, d3 = four(s.d, j)
        diagonal += fma(d0.real, q0, d1.real * q1) + fma(d2.real, q2, d3.real * q3)
        columns = at(columns, 4 * (j + 4))
    return total(diagonal).real


@inline
def _shear_pack(u: Pointer, i: int, g: Number, h: Number, b: Pack, q: Pack) -> tuple[Pack, Pack]:
    """Update one pack of a column. Returns that pack of b, and the running sum q of |u|²."""
    old = load(u, i)
    new = fma(h, b, old)
    store(u, i, new)
    return fma(g, old, b), fma(new, conj(new), q)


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
    lambda n, k: {
        "U": triangle(n),
        "d": array(n),
        "g": scratch(n),
        "h": scratch(n),
        **error_fields(n),
    },
    ud_step,
    stored_trace,
    ud_diagonal,
    unrolled_up_to=16,
)
