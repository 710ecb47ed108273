"""Least squares in the textbook form, on a dense P."""

from rlslab.kernels.compiler import inline
from rlslab.kernels.covariance import (
    dense_diagonal,
    dense_update,
    error_fields,
    note_diagonal,
    note_errors,
    stored_trace,
)
from rlslab.kernels.simd.packs import Number, abs2
from rlslab.kernels.state import Measurement, Recursion, State, array, scratch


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
