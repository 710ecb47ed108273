"""Instruments for ARX data: x, with something free of noise in place of the lagged outputs.

With s.nb > 0 that is older inputs. Otherwise it is the output of an auxiliary model, which
is driven by the inputs alone and follows the estimate.
"""

import math

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.simd.packs import Number, Pointer, abs2
from rlslab.kernels.simd.vectors import copy
from rlslab.kernels.state import NUMBER, Field, Measurement, State, array, scratch

# The instruments start as x itself (least squares) and turn into the model's output over
# this many rows for each parameter.
HANDOVER_ROWS = 12
MODEL_MEMORY = 50.0
# An estimate whose innovation is this many times the usual square is in a transient.
WILD = 9.0


def arx_fields(n: int, na: int) -> dict[str, Field]:
    numbers = dict.fromkeys(("rows", "last_y", "lag_sign", "usual_square"), NUMBER)
    return {"model": array(n), "lags": array(na), "trial_poles": scratch(na), **numbers}


@routine
def build_instruments(s: State, m: Measurement) -> None:
    """Fill s.z, and move the noise-free lags on by one step."""
    n, na = s.n, s.na
    copy(s.x, s.z, n)
    if na == 0:
        return
    if s.nb > 0:
        share, sign, newest = 0.0, 1.0, m.raw[na + s.nb - 1]
    else:
        # Callers give the lags as −y (MATLAB's convention) or as y; the data tell which.
        s.lag_sign[0] += s.x[0] * s.last_y[0]
        s.last_y[0] = m.y
        sign = 1.0 if s.lag_sign[0].real > 0 else -1.0
        share = min(1.0, max(0.0, 2 - 2 * s.rows[0].real / (HANDOVER_ROWS * n)))
        newest = 0 * m.y
        for i in range(n):
            newest += s.model[i] * (sign * s.lags[i] if i < na else m.raw[i])
    if m.seen:
        for i in range(na):
            s.z[i] = share * s.x[i] + (1 - share) * sign * s.lags[i]
    for i in range(na - 1, 0, -1):
        s.lags[i] = s.lags[i - 1]
    # Over a missing input, the last value is held.
    if math.isfinite(abs2(newest)):
        s.lags[0] = newest


@routine
def learn_model(s: State, m: Measurement, e: Number) -> None:
    """Move the auxiliary model a little towards θ, if it stays stable."""
    if s.nb > 0 or not m.seen or m.y == 0:
        return
    s.rows[0] += 1.0
    rows, usual = s.rows[0].real, s.usual_square[0].real
    rate = max(1 / MODEL_MEMORY, min(1.0, 4 / rows))
    starting = rows <= HANDOVER_ROWS * s.n / 2 or usual == 0
    wild = not starting and abs2(e) > WILD * usual
    s.usual_square[0] = usual + rate * ((WILD * usual if wild else abs2(e)) - usual)
    if wild:
        return
    sign = -1.0 if s.lag_sign[0].real > 0 else 1.0
    for i in range(s.na):
        s.trial_poles[i] = sign * (s.model[i] + rate * (s.theta[i] - s.model[i]))
    stable = _is_stable(s.trial_poles, s.na)
    for i in range(0 if stable else s.na, s.n):
        s.model[i] += rate * (s.theta[i] - s.model[i])


@inline
def _is_stable(a: Pointer, order: int) -> bool:
    """Are all roots of 1 + a₁q⁻¹ + … inside the unit circle? Schur and Cohn's test; destroys a."""
    for last in range(order - 1, -1, -1):
        reflection = a[last].real
        if not abs(reflection) < 1:
            return False
        for i in range((last + 1) // 2):
            low, high = a[i].real, a[last - 1 - i].real
            a[i] = (low - reflection * high) / (1 - reflection**2)
            a[last - 1 - i] = (high - reflection * low) / (1 - reflection**2)
    return True
