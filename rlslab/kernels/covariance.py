"""Recursions that carry P itself: Bierman's UD form, the textbook form and Joseph's form."""

from rlslab.kernels.compiler import inline
from rlslab.kernels.packs import Number, abs2, at, conj, fma, lanes, load, store, total, zero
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
    """P = U·diag(d)·Uᴴ with U unit upper triangular, updated a column uⱼ at a time:

    f = x·uⱼ,  g = dⱼ·f̄/λ,  α' = α + f·g,  dⱼ = dⱼ·α/(λα'),  uⱼ −= b·f/α,  b += g·uⱼ(old).

    α starts at the noise variance and ends at the innovation's; b ends at P·x̄.
    """
    n, x, b = s.n, s.x, s.gain
    e = m.y - dot(x, s.theta, n)
    growth = 1 / m.lam
    alpha, inverse = m.variance, 1 / m.variance
    diagonal = zero(x)
    column = s.U
    clear(b, n)
    for j in range(n):
        f = dot(column, x, j + 1)
        d = s.d[j].real * growth
        g, shift = d * conj(f), -f * inverse
        before, alpha = alpha, fma(d, abs2(f), alpha)
        inverse = 1 / alpha
        d *= before * inverse
        s.d[j] = d
        squares = zero(x)
        for i in range(0, j + 1, lanes(x)):
            old, partial = load(column, i), load(b, i)
            new = fma(shift, partial, old)
            store(column, i, new)
            store(b, i, fma(g, old, partial))
            squares = fma(new, conj(new), squares)
        diagonal = fma(d, squares, diagonal)
        column = at(column, padded(j + 1))
    scale(inverse, b, s.gain, n)
    add_scaled(e, s.gain, s.theta, n)
    note_errors(s, m, abs2(e) * inverse)
    s.trace_p[0] = total(diagonal).real
    # 0·α is NaN if α has overflowed, which would otherwise leave a finite but wrong state.
    return e, alpha, s.trace_p[0].real + 0 * alpha


@inline
def _gain_from_p(s: State, m: Measurement, growth: float) -> tuple[Number, float]:
    """M = growth·P·x̄ (s.M holds its conjugate), K = M/(r + x·M) and θ += K·e."""
    n = s.n
    e = m.y - dot(s.x, s.theta, n)
    combine_rows(s.x, s.P, s.M, n)
    scale(growth, s.M, s.M, n)
    alpha = m.variance + inner(s.x, s.M, n).real
    for i in range(0, n, lanes(s.x)):
        store(s.gain, i, conj(load(s.M, i)) * (1 / alpha))
    add_scaled(e, s.gain, s.theta, n)
    return e, alpha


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
def textbook_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """P = P/λ − M·Mᴴ/α. This order of products keeps P symmetric, but not definite."""
    growth = 1 / m.lam
    e, alpha = _gain_from_p(s, m, growth)
    inverse = 1 / alpha
    for j in range(s.n):
        row = at(s.P, j * padded(s.n))
        for i in range(0, s.n, lanes(row)):
            store(row, i, growth * load(row, i) - (conj(s.M[j]) * load(s.M, i)) * inverse)
    note_errors(s, m, abs2(e) * inverse)
    return e, alpha, note_diagonal(s) + 0 * alpha


@inline
def joseph_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """P = P/λ + Q, then B = (I − Kx)·P and P = B·(I − Kx)ᴴ + r·KKᴴ, then P = (P + Pᴴ)/2."""
    n, width = s.n, padded(s.n)
    if m.first:
        for i in range(0, n * width, lanes(s.P)):
            store(s.P, i, fma(1 / m.lam, load(s.P, i), load(s.Q, i)))
    e, alpha = _gain_from_p(s, m, 1.0)
    for j in range(n):
        row = at(s.P, j * width)
        add_scaled(-s.gain[j], s.M, row, n)
        correction = m.variance * s.gain[j] - inner(row, s.x, n)
        for i in range(0, n, lanes(row)):
            store(row, i, fma(correction, conj(load(s.gain, i)), load(row, i)))
    for j in range(n):
        for i in range(j + 1):
            mean = 0.5 * (s.P[j * width + i] + conj(s.P[i * width + j]))
            s.P[j * width + i], s.P[i * width + j] = mean, conj(mean)
    return e, alpha, note_diagonal(s) + 0 * alpha


UD = Recursion(
    "ud",
    lambda n, k: {"U": triangle(n), "d": array(n), **_error_fields(n)},
    ud_step,
    stored_trace,
    unrolls=True,
)
TEXTBOOK = Recursion(
    "textbook",
    lambda n, k: {"P": array(n, n), "M": scratch(n), **_error_fields(n)},
    textbook_step,
    stored_trace,
)
JOSEPH = Recursion(
    "joseph",
    lambda n, k: {"P": array(n, n), "Q": array(n, n), "M": scratch(n), "trace_p": NUMBER},
    joseph_step,
    stored_trace,
    unrolls=True,
)
