"""Extended least squares: the last nc residuals are further regressors."""

from rlslab.kernels.compiler import inline
from rlslab.kernels.information import (
    factor_diagonal,
    factor_fields,
    follow_trace,
    innovation,
    running_trace,
    running_trace_fields,
    update,
)
from rlslab.kernels.simd.packs import Number
from rlslab.kernels.state import Measurement, Recursion, State, array


@inline
def extended_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """The residual is the error after the update, which converges better than the innovation."""
    for i in range(s.nc):
        s.x[s.n - s.nc + i] = s.residuals[i] if m.seen else 0.0
    e = innovation(s, m)
    predicted, extent = update(s, m, m.variance, m.lam)
    follow_trace(s, m.lam, predicted)
    for i in range(s.nc - 1, 0, -1):
        s.residuals[i] = s.residuals[i - 1]
    s.residuals[0] = e / predicted
    return e, predicted, extent


EXTENDED = Recursion(
    "els",
    lambda n, k, nc: {**factor_fields(n), "residuals": array(nc), **running_trace_fields(n)},
    extended_step,
    running_trace,
    factor_diagonal,
)
