"""Standard errors of instrumental variables, when the equation's noise e is coloured.

Σ z·e has the covariance of σ²·Σ ζζᵀ, where ζ is z sent through the filter that colours e. With
noise on an ARX model's output that filter is A(q), whose dips are too deep for a short
autoregression. So it is taken as A(q)/D(q), where A is the auxiliary model's and D is fitted to
the residuals divided by A.
"""

import math

from rlslab.kernels.compiler import routine
from rlslab.kernels.polynomials import add_past, push, push_row
from rlslab.kernels.recursions.arx_instruments import HANDOVER_ROWS, WILD, pole_sign
from rlslab.kernels.simd.vectors import copy, dot, scale
from rlslab.kernels.state import NUMBER, Field, Measurement, State, added, array, scratch

EXTRA_ORDER = 4
"""D has this many coefficients more than A."""
COLOUR_MEMORY = 500.0
REFIT_ROWS = 16
_DECAY = 1 - 1 / COLOUR_MEMORY


def colour_fields(n: int, na: int, builds: int) -> dict[str, Field]:
    order = (na + EXTRA_ORDER) * builds
    numbers = dict.fromkeys(("residual_squares", "residual_rows", "colour_scale"), NUMBER)
    series = {"output_noise": array(order + 1), "covariances": array(order + 1), "d": array(order)}
    pasts = {"past_z": array(na + 1, n * builds), "past_coloured": array(order, n)}
    return {"coloured": scratch(n), **added({**numbers, **series, **pasts})}


@routine
def colour_instruments(s: State, m: Measurement) -> None:
    """Turn s.z into ζ, scaled so that σ² is the variance of e. Call it after the update."""
    n, na, order, sign = s.n, s.na, s.na + EXTRA_ORDER, pole_sign(s)
    rows, settled = s.rows[0].real, HANDOVER_ROWS * n
    if rows > settled:
        _learn_colour(s, m, sign)
    # A missing row already counts as a residual of 0, so its instruments are only held.
    z = s.z if m.seen else s.past_z
    copy(z, s.coloured, n)
    add_past(s.model, sign, s.past_z, na, s.coloured, n)
    add_past(s.d, -1.0, s.past_coloured, order, s.coloured, n)
    push_row(z, s.past_z, na + 1, n)
    push_row(s.coloured, s.past_coloured, order, n)
    if rows > 2 * settled and s.colour_scale[0].real > 0:
        scale(s.colour_scale[0], s.coloured, s.z, n)


@routine
def _learn_colour(s: State, m: Measurement, sign: float) -> None:
    order, limit = s.na + EXTRA_ORDER, math.sqrt(WILD * s.usual_square[0].real)
    residual = min(max((m.y - dot(s.x, s.theta, s.n)).real, -limit), limit)
    noise = residual
    for i in range(s.na):
        noise -= sign * s.model[i].real * s.output_noise[i].real
    push(noise, s.output_noise, order + 1)
    # Weighing the series, not its products, keeps the covariances positive definite.
    for lag in range(order + 1):
        s.covariances[lag] = _DECAY * s.covariances[lag] + noise * s.output_noise[lag]
        noise *= math.sqrt(_DECAY)
    s.residual_rows[0] = _DECAY * s.residual_rows[0] + 1.0
    s.residual_squares[0] = _DECAY * s.residual_squares[0] + (residual**2 if m.seen else 0.0)
    if m.seen and s.rows[0].real % REFIT_ROWS == 0 and s.residual_squares[0].real > 1e-280:
        s.colour_scale[0] = math.sqrt(_levinson(s, order) / s.residual_squares[0].real)


@routine
def _levinson(s: State, order: int) -> float:
    """Fit D to the covariances, and return what it leaves of the first."""
    left = s.covariances[0].real
    for k in range(order):
        explained = s.covariances[k + 1].real
        for i in range(k):
            explained += s.d[i].real * s.covariances[k - i].real
        reflection = min(max(-explained / left, -0.9999), 0.9999)
        for i in range((k + 1) // 2):
            low, high = s.d[i].real, s.d[k - 1 - i].real
            s.d[i], s.d[k - 1 - i] = low + reflection * high, high + reflection * low
        s.d[k] = reflection
        left *= 1 - reflection**2
    return left
