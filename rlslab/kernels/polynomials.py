"""Polynomials 1 + a₁q⁻¹ + …, given by their a's, and the past values that filters keep."""

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.simd.packs import Number, Pointer, at
from rlslab.kernels.simd.vectors import add_scaled, copy, padded

SHRINKING = 0.98


@routine
def is_stable(a: Pointer, sign: float, order: int, room: Pointer) -> bool:
    """Are all roots inside the unit circle, with the coefficients sign·a? Schur and Cohn's test."""
    for i in range(order):
        room[i] = sign * a[i]
    for last in range(order - 1, -1, -1):
        reflection = room[last].real
        if not abs(reflection) < 1:
            return False
        for i in range((last + 1) // 2):
            low, high = room[i].real, room[last - 1 - i].real
            room[i] = (low - reflection * high) / (1 - reflection**2)
            room[last - 1 - i] = (high - reflection * low) / (1 - reflection**2)
    return True


@routine
def stabilise(a: Pointer, sign: float, order: int, room: Pointer) -> None:
    """Move all roots towards 0 until they are inside the unit circle."""
    for _ in range(5000):
        if is_stable(a, sign, order, room):
            return
        factor = 1.0
        for i in range(order):
            factor *= SHRINKING
            a[i] *= factor


@inline
def push(value: Number, past: Pointer, length: int) -> None:
    """Make a value the newest of a series' past, which starts with the newest."""
    for i in range(length - 1, 0, -1):
        past[i] = past[i - 1]
    if length:
        past[0] = value


@inline
def push_row(row: Pointer, past: Pointer, length: int, n: int) -> None:
    """The same for a series of vectors."""
    for i in range(length - 1, 0, -1):
        copy(at(past, (i - 1) * padded(n)), at(past, i * padded(n)), n)
    if length:
        copy(row, past, n)


@inline
def add_past(a: Pointer, sign: float, past: Pointer, order: int, row: Pointer, n: int) -> None:
    """row += sign·Σ aᵢ·(the row i steps ago). On its own past, that divides by A."""
    for i in range(order):
        add_scaled(sign * a[i], at(past, i * padded(n)), row, n)
