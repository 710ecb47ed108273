"""Operations on padded vectors and matrices, a pack at a time."""

from rlslab.kernels.compiler import inline
from rlslab.kernels.simd.packs import (
    LANES,
    Number,
    Pointer,
    at,
    conj,
    fma,
    lanes,
    load,
    load_between,
    store,
    store_totals,
    total,
    zero,
)


@inline
def padded(n: int) -> int:
    """The room that a vector of n elements takes, which is also a matrix's row stride."""
    return (n + LANES - 1) & -LANES


@inline
def dot(a: Pointer, b: Pointer, n: int) -> Number:
    """Σ aᵢ·bᵢ, without conjugation."""
    result = load(a, 0) * load(b, 0)
    for i in range(lanes(a), n, lanes(a)):
        result = fma(load(a, i), load(b, i), result)
    return total(result)


@inline
def inner(a: Pointer, b: Pointer, n: int) -> Number:
    """Σ aᵢ·conj(bᵢ)."""
    result = load(a, 0) * conj(load(b, 0))
    for i in range(lanes(a), n, lanes(a)):
        result = fma(load(a, i), conj(load(b, i)), result)
    return total(result)


@inline
def clear(a: Pointer, n: int) -> None:
    for i in range(0, n, lanes(a)):
        store(a, i, zero(a))


@inline
def copy(source: Pointer, target: Pointer, n: int) -> None:
    for i in range(0, n, lanes(source)):
        store(target, i, load(source, i))


@inline
def fetch(source: Pointer, target: Pointer, n: int) -> None:
    """Copy n elements that are not padded into a vector that is."""
    whole = n & -lanes(source)
    copy(source, target, whole)
    if whole < n:
        store(target, whole, load_between(source, whole, 0, n))


@inline
def scale(factor: Number, source: Pointer, target: Pointer, n: int) -> None:
    """target = factor·source."""
    for i in range(0, n, lanes(source)):
        store(target, i, factor * load(source, i))


@inline
def add_scaled(factor: Number, source: Pointer, target: Pointer, n: int) -> None:
    """target += factor·source."""
    for i in range(0, n, lanes(source)):
        store(target, i, fma(factor, load(source, i), load(target, i)))


@inline
def combine_rows(weights: Pointer, matrix: Pointer, target: Pointer, n: int) -> None:
    """target = weightsᵀ·matrix, for a square matrix."""
    for i in range(0, n, lanes(matrix)):
        result = zero(matrix)
        for j in range(n):
            result = fma(weights[j], load(matrix, j * padded(n) + i), result)
        store(target, i, result)


@inline
def four_rows(first: Pointer, length: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    """Loops take a matrix four rows at a time, which shares their loads and their overhead."""
    return first, at(first, length), at(first, 2 * length), at(first, 3 * length)


@inline
def four(a: Pointer, first: int) -> tuple[Number, Number, Number, Number]:
    return a[first], a[first + 1], a[first + 2], a[first + 3]


@inline
def four_dots(rows: Pointer, x: Pointer, length: int, target: Pointer) -> None:
    """Store the `dot` of x with each of four rows that follow one another."""
    r0, r1, r2, r3 = four_rows(rows, length)
    part = load(x, 0)
    s0, s1, s2, s3 = load(r0, 0) * part, load(r1, 0) * part, load(r2, 0) * part, load(r3, 0) * part
    for i in range(lanes(x), length, lanes(x)):
        part = load(x, i)
        s0, s1 = fma(load(r0, i), part, s0), fma(load(r1, i), part, s1)
        s2, s3 = fma(load(r2, i), part, s2), fma(load(r3, i), part, s3)
    store_totals(target, s0, s1, s2, s3)


@inline
def accumulate_outer(triangle: Pointer, decay: float, weight: float, x: Pointer, n: int) -> None:
    """S = decay·S + weight·x̄xᵀ, on the lower triangle of S."""
    for j in range(0, n, 4):
        r0, r1, r2, r3 = four_rows(triangle, j + 4)
        x0, x1, x2, x3 = conj(x[j]), conj(x[j + 1]), conj(x[j + 2]), conj(x[j + 3])
        for i in range(0, j + 4, lanes(x)):
            part = weight * load(x, i)
            store(r0, i, fma(x0, part, decay * load(r0, i)))
            store(r1, i, fma(x1, part, decay * load(r1, i)))
            store(r2, i, fma(x2, part, decay * load(r2, i)))
            store(r3, i, fma(x3, part, decay * load(r3, i)))
        triangle = at(triangle, 4 * (j + 4))
