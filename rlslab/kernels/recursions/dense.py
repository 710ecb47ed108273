"""The recursions on a dense P: textbook least squares, and the Kalman filter in Joseph's form."""

from rlslab.kernels.compiler import inline
from rlslab.kernels.covariance import (
    dense_diagonal,
    dense_update,
    error_fields,
    note_diagonal,
    note_errors,
    stored_trace,
)
from rlslab.kernels.simd.packs import Number, abs2, at, conj, fma, lanes, load, store
from rlslab.kernels.simd.vectors import combine_rows, padded
from rlslab.kernels.state import NUMBER, Measurement, Recursion, State, array, scratch


@inline
def textbook_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    e, alpha = dense_update(s, m, 1 / m.lam)
    note_errors(s, m, abs2(e) / alpha)
    return e, alpha, note_diagonal(s) + 0 * alpha


TEXTBOOK = Recursion(
    "textbook",
    lambda n, k: {"P": array(n, n), "M": scratch(n), **error_fields(n)},
    textbook_step,
    stored_trace,
    dense_diagonal,
)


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
    e, alpha = dense_update(s, m, 1.0)
    combine_rows(s.x, s.P, half, n)
    for i in range(0, n, lanes(s.x)):
        store(half, i, 0.5 * (m.variance * load(s.gain, i) - conj(load(half, i))))
    for i in range(0, n, lanes(s.x)):
        conj_gain, conj_half = conj(load(s.gain, i)), conj(load(half, i))
        for j in range(n):
            row = at(s.P, j * padded(n))
            store(row, i, load(row, i) + (half[j] * conj_gain + s.gain[j] * conj_half))
    return e, alpha, note_diagonal(s) + 0 * alpha


JOSEPH = Recursion(
    "joseph",
    lambda n, k: {"P": array(n, n), "Q": array(n, n), "M": scratch(n), "trace_p": NUMBER},
    joseph_step,
    stored_trace,
    dense_diagonal,
    unrolled_up_to=4,
)
