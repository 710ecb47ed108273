"""Many filters side by side: a table has a row for each of their numbers, and a column for each.

A pack then holds the same number of several filters, so that scalar code serves them all at once.
Every pointer here is to a pack's place in a table's first row, and `stride` leads to the next row.
A Hermitian matrix takes the rows of its lower triangle, one after another.
"""

from rlslab.kernels.compiler import inline
from rlslab.kernels.simd.packs import (
    Pack,
    Pointer,
    abs2,
    at,
    conj,
    fma,
    if_above,
    load,
    store,
    zero,
)


@inline
def larger(a: Pack, b: Pack) -> Pack:
    """b where a is NaN."""
    return if_above(a, b, a, b)


@inline
def smaller(a: Pack, b: Pack) -> Pack:
    """b where a is NaN."""
    return if_above(b, a, a, b)


@inline
def add_to(table: Pointer, index: int, pack: Pack) -> None:
    store(table, index, load(table, index) + pack)


@inline
def lower(i: int, j: int) -> int:
    """The place of element (i, j) of a lower triangle."""
    return (i * (i + 1) >> 1) + j


@inline
def combine(x: Pointer, table: Pointer, stride: int, n: int) -> Pack:
    """Σ xⱼ·(row j)."""
    result = zero(table)
    for j in range(n):
        result = fma(x[j], load(table, j * stride), result)
    return result


@inline
def hermitian_times(P: Pointer, x: Pointer, result: Pointer, stride: int, n: int) -> None:
    """result = P·x̄."""
    for i in range(n):
        own, x_i = zero(P), conj(x[i])
        for j in range(i):
            element = load(P, j * stride)
            own = fma(element, conj(x[j]), own)
            store(result, j * stride, fma(conj(element), x_i, load(result, j * stride)))
        store(result, i * stride, fma(load(P, i * stride), x_i, own))
        P = at(P, (i + 1) * stride)


@inline
def hermitian_form(P: Pointer, x: Pointer, stride: int, n: int) -> Pack:
    """The real part of this is x·P·x̄."""
    result = zero(P)
    for i in range(n):
        own = zero(P)
        for j in range(i):
            own = fma(load(P, j * stride), conj(x[j]), own)
        result += fma(2 * x[i], own, abs2(x[i]) * load(P, i * stride))
        P = at(P, (i + 1) * stride)
    return result


@inline
def fill_row(table: Pointer, stride: int, row: int, value: Pack) -> None:
    """Give every filter the same number."""
    for k in range(stride):
        table[row * stride + k] = value


@inline
def copy_column(table: Pointer, stride: int, rows: int, source: int, target: int) -> None:
    for row in range(rows):
        table[row * stride + target] = table[row * stride + source]
