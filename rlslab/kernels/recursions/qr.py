"""Least squares on the QR factor."""

from rlslab.kernels.compiler import inline
from rlslab.kernels.covariance import COUNTS, count
from rlslab.kernels.factor import absorb, factor_at, factor_field
from rlslab.kernels.information import (
    factor_diagonal,
    factor_fields,
    factor_trace,
    innovation,
    update,
)
from rlslab.kernels.simd.packs import Number
from rlslab.kernels.state import Measurement, Recursion, State


@inline
def qr_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    e = innovation(s, m)
    count(s, m)
    if s.lam[0].real < 1:
        # Standard errors need Σλ²ᵏ x̄xᵀ, and as a factor it keeps as many digits as θ.
        absorb(factor_at(s.moments, s.work, s.n, s.n), s.x, m.y, m.variance, m.lam * m.lam)
    predicted, extent = update(s, m, m.variance, m.lam)
    return e, predicted, extent


QR = Recursion(
    "qr",
    lambda n, k: {**factor_fields(n), "moments": factor_field(n), **COUNTS},
    qr_step,
    factor_trace,
    factor_diagonal,
    unrolled_up_to=4,
)
