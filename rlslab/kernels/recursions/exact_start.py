"""The exact start for the forms that carry P: a QR factor serves until P is finite."""

from collections.abc import Callable

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.covariance import note_errors, stored_trace
from rlslab.kernels.factor import is_determined, times_p, trace_of_p
from rlslab.kernels.information import (
    factor_diagonal,
    factor_fields,
    innovation,
    main_factor,
    update,
)
from rlslab.kernels.recursions.dense import TEXTBOOK
from rlslab.kernels.recursions.ud import UD
from rlslab.kernels.simd.packs import Number, abs2, at, conj
from rlslab.kernels.simd.vectors import clear, padded
from rlslab.kernels.state import NUMBER, Measurement, Recursion, State


def _from_exact_start(recursion: Recursion, hand_over: Callable[[State], None]) -> Recursion:
    ordinary_step, ordinary_diagonal = recursion.step, recursion.diagonal

    @inline
    def step(s: State, m: Measurement) -> tuple[Number, float, float]:
        if s.handed_over[0] != 0:
            return ordinary_step(s, m)
        e = innovation(s, m)
        predicted, extent = update(s, m, m.variance, m.lam)
        note_errors(s, m, abs2(e) / predicted)
        s.trace_p[0] = trace_of_p(main_factor(s))
        if is_determined(main_factor(s)):
            hand_over(s)
            s.handed_over[0] = 1.0
            extent += s.trace_p[0].real
        return e, predicted, extent

    @inline
    def diagonal(s: State) -> float:
        return ordinary_diagonal(s) if s.handed_over[0] != 0 else factor_diagonal(s)

    return Recursion(
        f"exact_{recursion.name}",
        lambda n, k: {**recursion.fields(n, k), **factor_fields(n), "handed_over": NUMBER},
        step,
        stored_trace,
        diagonal,
    )


@routine
def _to_ud(s: State) -> None:
    """U = R⁻¹ and d = v."""
    f, column = main_factor(s), s.U
    for j in range(s.n):
        s.d[j], column[j] = f.v[j], 1.0
        for i in range(j - 1, -1, -1):
            column[i] = 0.0
            for later in range(i + 1, j + 1):
                column[i] -= f.R[i * padded(s.n) + later] * column[later]
        column = at(column, padded(j + 1))


@routine
def _to_dense(s: State) -> None:
    width = padded(s.n)
    for j in range(s.n):
        clear(s.z, s.n)
        s.z[j] = 1.0
        times_p(main_factor(s), s.z, s.M)
        for i in range(j):
            s.P[i * width + j], s.P[j * width + i] = s.M[i], conj(s.M[i])
        s.P[j * width + j] = s.M[j].real


EXACT_UD = _from_exact_start(UD, _to_ud)
EXACT_TEXTBOOK = _from_exact_start(TEXTBOOK, _to_dense)
