"""A least-squares problem kept as its QR factor, updated by Givens rotations.

The rotations are Gentleman's, which need no square root. The information matrix is
Ω = Rᴴ·diag(1/v)·R with R unit upper triangular (its diagonal is not stored), and the estimate
solves R·θ = rhs. vⱼ = ∞ says that nothing is known of parameter j beyond those before it,
which is the exact start. vⱼ = 0 says that parameter j is known.
"""

import math
from typing import NamedTuple

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.simd.packs import (
    LANES,
    Number,
    Pointer,
    abs2,
    at,
    conj,
    fma,
    lanes,
    load,
    only_between,
    store,
    total,
    zero,
)
from rlslab.kernels.simd.vectors import add_scaled, clear, copy, four, four_rows, padded
from rlslab.kernels.state import Field, array, scratch

# The rows that follow R in a factor's array.
RHS, V, NORMS, COST = range(-4, 0)
EXTRA_ROWS = 4

# Eight times as much costs a digit on NIST's Filip; an eighth takes rounding error for signal.
RANK_TOLERANCE = 4 * np.finfo(float).eps
LARGEST_VARIANCE = 1e290
MOST_FOR_PLAIN_LOOPS = 16
"""Beyond so many parameters, special loops with the same bits pay, and so does a running tr(P)."""
# A parameter counts as undetermined if it has more than this share in a null direction.
NULL_SHARE = 1e-7


class Factor(NamedTuple):
    n: int
    columns: int
    """n, or more where further columns ride along without being solved for."""
    R: Pointer
    rhs: Pointer
    v: Pointer
    norms: Pointer
    """Each column's weighted sum of squares: the yardstick for what is rounding error."""
    cost: Pointer
    """The criterion's minimum."""
    row: Pointer
    """The row that `eliminate` takes, and destroys."""
    response: Pointer
    """∂rhs/∂y for the last row taken."""
    spare: Pointer


def factor_field(n: int, columns: int | None = None) -> Field:
    return array(n + EXTRA_ROWS, columns or n)


def work_field(columns: int) -> Field:
    """Scratch room, which the factors of one state can share."""
    return scratch(2 + LANES, columns)


@inline
def factor_size(n: int) -> int:
    return (n + EXTRA_ROWS) * padded(n)


@inline
def factor_at(base: Pointer, work: Pointer, n: int, columns: int) -> Factor:
    width = padded(columns)
    end = at(base, (n + EXTRA_ROWS) * width)
    rhs, v = at(end, RHS * width), at(end, V * width)
    norms, cost = at(end, NORMS * width), at(end, COST * width)
    return Factor(n, columns, base, rhs, v, norms, cost, work, at(work, width), at(work, 2 * width))


@routine
def make_empty(f: Factor) -> None:
    clear(f.R, (f.n + EXTRA_ROWS) * padded(f.columns))
    for j in range(f.n):
        f.v[j] = np.inf


@routine
def forget_all(f: Factor) -> None:
    """Empty the factor of everything but the known parameters."""
    clear(f.R, f.n * padded(f.columns))
    clear(f.norms, f.columns)
    f.cost[0] = 0.0
    for j in range(f.n):
        if f.v[j] != 0:
            f.v[j], f.rhs[j] = np.inf, 0.0


@inline
def absorb(f: Factor, x: Pointer, y: Number, variance: float, lam: float) -> float:
    """Forget by λ, then add the measurement y = x·θ. Returns its predicted variance."""
    copy(x, f.row, f.columns)
    return eliminate(f, y, variance, lam)


@routine
def eliminate(f: Factor, y: Number, variance: float, lam: float) -> float:
    """`absorb` for the x in `f.row`. For each row j of R, with p = xⱼ:

    α' = α + vⱼ|p|²,  c = α/α',  s = vⱼ·p̄/α',  vⱼ = c·vⱼ,  (Rⱼ, x) = (c·Rⱼ + s·x, x − p·Rⱼ).

    Since c + s·p = 1, the new Rⱼ is also Rⱼ + s·(x − p·Rⱼ). That rounds less while c is near 1,
    but cancels when c is small, so each form is used where it is the better one.
    """
    x, step = f.row, lanes(f.row)
    growth, weight = 1 / lam, 1 / variance
    for i in range(0, f.columns, step):
        store(f.norms, i, fma(lam, load(f.norms, i), weight * abs2(load(x, i))))
    alpha, is_long = variance, f.columns > MOST_FOR_PLAIN_LOOPS
    for i in range(f.columns, padded(f.columns) if is_long else 0):
        x[i] = 0.0
    for j in range(f.n):
        p, v = x[j], f.v[j].real * growth
        if v < np.inf and alpha < np.inf:
            before, alpha = alpha, fma(v, abs2(p), alpha)
            inverse = 1 / alpha
            # 0·α turns an overflow into NaN, so that it cannot pass for a new direction.
            c, s = before * inverse + 0 * alpha, conj(p) * (v * inverse)
            f.v[j] = c * v
        elif alpha == np.inf or p == 0 or _is_rounding_error(f, j, abs2(p) / alpha):
            f.v[j], f.response[j] = v, 0.0
            y -= p * f.rhs[j]
            continue
        else:
            c, s = 0.0, conj(p) / abs2(p)
            f.v[j], alpha = alpha / abs2(p), np.inf
        f.response[j] = s
        is_nudge = c > 0.5
        left = fma(-p, f.rhs[j], y)
        f.rhs[j] = fma(s, left, f.rhs[j]) if is_nudge else fma(s, y, c * f.rhs[j])
        y = left
        row = at(f.R, j * padded(f.columns))
        first = (j + 1) & -step
        # The usual case needs neither the mask nor the choice after its first pack.
        plain = min(first + step, f.columns) if is_long and is_nudge else f.columns
        for i in range(first, plain, step):
            old, rest = load(row, i), only_between(load(x, i), i, j + 1, f.columns)
            reduced = fma(-p, old, rest)
            store(row, i, fma(s, reduced, old) if is_nudge else fma(s, rest, c * old))
            store(x, i, reduced)
        for i in range(plain, f.columns, step):
            old = load(row, i)
            reduced = fma(-p, old, load(x, i))
            store(row, i, fma(s, reduced, old))
            store(x, i, reduced)
    f.cost[0] = fma(lam, f.cost[0].real, abs2(y) / alpha)
    return alpha


@routine
def impose(f: Factor, y: Number) -> None:
    """`eliminate` for a measurement without noise, which displaces the first row that it meets."""
    x = f.row
    for j in range(f.n):
        p, v, row = x[j], f.v[j].real, at(f.R, j * padded(f.columns))
        if p == 0:
            continue
        x[j], left = 0.0, y - p * f.rhs[j]
        if v == 0:
            add_scaled(-p, row, x, f.columns)
            y = left
            continue
        inverse = conj(p) / abs2(p)
        for i in range(j + 1, f.columns):
            row[i], x[i] = x[i] * inverse, x[i] - p * row[i]
        f.v[j], f.rhs[j] = 0.0, y * inverse
        if v < np.inf:
            eliminate(f, left, v * abs2(p), 1.0)
        return


@routine
def _is_rounding_error(f: Factor, j: int, news: float) -> bool:
    """Is column j, to rounding, the combination Σcᵢ·(column i) of those before it?"""
    c, width = f.spare, padded(f.columns)
    size, yardstick = np.sqrt(news), np.sqrt(f.norms[j].real)
    for i in range(j - 1, -1, -1):
        # The yardstick only grows. Most rows of a long singular phase end here at once.
        if size <= RANK_TOLERANCE * yardstick:
            return True
        value = f.R[i * width + j]
        # The row of an undetermined parameter is empty.
        for later in range(i + 1, j if f.v[i].real < np.inf else 0):
            value -= f.R[i * width + later] * c[later]
        c[i] = value
        yardstick += np.sqrt(abs2(value) * f.norms[i].real)
    return size <= RANK_TOLERANCE * yardstick


@inline
def solve(f: Factor, theta: Pointer, gain: Pointer) -> float:
    """θ = R⁻¹·rhs and K = R⁻¹·response. Returns Σvⱼ over what is determined, at most tr(P)."""
    extent, known = 0.0, f.n
    for j in range(f.n - 1, -1, -1):
        row = at(f.R, j * padded(f.columns))
        if f.n > MOST_FOR_PLAIN_LOOPS and j % 4 == 3:
            known = j + 1
            _begin_four_rows(f, j - 3, theta, gain)
        is_begun = f.n > MOST_FOR_PLAIN_LOOPS and j < f.n & -4
        estimate, response = (theta[j], gain[j]) if is_begun else (f.rhs[j], f.response[j])
        for i in range(known - 1, j, -1):
            estimate = fma(-row[i], theta[i], estimate)
            response = fma(-row[i], gain[i], response)
        theta[j], gain[j] = estimate, response
        extent += 0.0 if f.v[j].real == np.inf else f.v[j].real
    # A variance that went on to overflow would pass for a parameter that was never determined.
    return extent if extent < LARGEST_VARIANCE else np.inf


@routine
def _begin_four_rows(f: Factor, j: int, theta: Pointer, gain: Pointer) -> None:
    """`solve` for the rows from j on, as far as the later ones go.

    One row's sums wait for each product in turn. Four side by side do not, and keep their order.
    """
    r0, r1, r2, r3 = four_rows(at(f.R, j * padded(f.columns)), padded(f.columns))
    (e0, e1, e2, e3), (k0, k1, k2, k3) = four(f.rhs, j), four(f.response, j)
    for i in range(f.n - 1, j + 3, -1):
        e, k = -theta[i], -gain[i]
        e0, e1, e2, e3 = fma(r0[i], e, e0), fma(r1[i], e, e1), fma(r2[i], e, e2), fma(r3[i], e, e3)
        k0, k1, k2, k3 = fma(r0[i], k, k0), fma(r1[i], k, k1), fma(r2[i], k, k2), fma(r3[i], k, k3)
    theta[j], theta[j + 1], theta[j + 2], theta[j + 3] = e0, e1, e2, e3
    gain[j], gain[j + 1], gain[j + 2], gain[j + 3] = k0, k1, k2, k3


@inline
def is_determined(f: Factor) -> bool:
    largest = 0.0
    for j in range(f.n):
        largest = max(largest, f.v[j].real)
    return largest < np.inf


@inline
def rank(f: Factor) -> int:
    """How many parameters the data or a prior determine, not counting the known ones."""
    result = 0
    for j in range(f.n):
        result += 0 < f.v[j].real < np.inf
    return result


@routine
def diagonal_of_p(f: Factor, result: Pointer) -> float:
    """Pᵢᵢ = Σⱼ|Uᵢⱼ|²·vⱼ with U = R⁻¹, or ∞. Returns log det P, or NaN while P is infinite."""
    u, step, log_det = f.spare, lanes(f.R), 0.0
    for i in range(f.n):
        clear(u, f.n)
        u[i], variance = 1.0, 0.0
        for j in range(i, f.n):
            p, v, row = u[j], f.v[j].real, at(f.R, j * padded(f.columns))
            if v < np.inf:
                variance += abs2(p) * v
            elif j == i or abs2(p) * f.norms[i].real > NULL_SHARE**2 * f.norms[j].real:
                variance = np.inf
            for k in range((j + 1) & -step, f.n, step):
                store(u, k, fma(-p, load(row, k), load(u, k)))
        result[i] = variance
        log_det += math.log(f.v[i].real) if 0 < f.v[i].real < np.inf else 0.0
    return log_det if is_determined(f) else np.nan


@routine
def trace_of_p(f: Factor) -> float:
    """Σ|Uⱼᵢ|²·vᵢ with U = R⁻¹, which is built a pack of columns at a time."""
    if not is_determined(f):
        return np.inf
    U, step = f.spare, lanes(f.R)
    result = zero(U)
    for first in range(0, f.n, step):
        end = min(first + step, f.n)
        squares = zero(U)
        for j in range(end - 1, -1, -1):
            row = at(f.R, j * padded(f.columns))
            u = only_between(zero(U) + 1.0, first, j, j + 1)
            for i in range(end - 1, j, -1):
                u = fma(-row[i], load(U, i * step), u)
            store(U, j * step, u)
            squares = fma(u, conj(u), squares)
        result = fma(squares, load(f.v, first), result)
    return total(result).real


@routine
def quadratic_form(f: Factor, x: Pointer) -> float:
    """x·P·x̄, or ∞ if x reaches what is undetermined. Leaves R⁻ᵀx in `f.row`."""
    copy(x, f.row, f.n)
    result = 0.0
    for j in range(f.n):
        p = f.row[j]
        for i in range(j + 1, f.n):
            f.row[i] -= p * f.R[j * padded(f.columns) + i]
        if f.v[j].real < np.inf:
            result += f.v[j].real * abs2(p)
        elif p != 0 and not _is_rounding_error(f, j, abs2(p)):
            result = np.inf
    return result


@routine
def times_p(f: Factor, x: Pointer, result: Pointer) -> None:
    """result = P·x̄, within what is determined."""
    quadratic_form(f, x)
    for j in range(f.n - 1, -1, -1):
        value = f.v[j].real * conj(f.row[j]) if f.v[j].real < np.inf else 0.0
        for i in range(j + 1, f.n):
            value -= f.R[j * padded(f.columns) + i] * result[i]
        result[j] = value


@inline
def load_row(f: Factor, j: int, target: Pointer) -> None:
    """Row j of R with its unit diagonal."""
    copy(at(f.R, j * padded(f.columns)), target, f.columns)
    target[j] = 1.0
