"""Operations on padded vectors and matrices, a pack at a time."""

from rlslab.kernels.compiler import inline
from rlslab.kernels.packs import (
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
    for i in range(0, n, lanes(source)):
        store(target, i, load_between(source, i, 0, n))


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
def accumulate_outer(triangle: Pointer, decay: float, weight: float, x: Pointer, n: int) -> None:
    """S = decay·S + weight·x̄xᵀ, on the lower triangle of S, stored row after row."""
    for j in range(n):
        factor = weight * conj(x[j])
        for i in range(0, j + 1, lanes(x)):
            store(triangle, i, fma(factor, load(x, i), decay * load(triangle, i)))
        triangle = at(triangle, padded(j + 1))
