"""Instruments for ARX data: x, with something free of noise in place of the lagged outputs.

With s.nb > 0 that is older inputs. Otherwise it is the output of an auxiliary model, which
is driven by the inputs alone and follows the estimate. Beside a constant regressor that model
measures everything from one row of the data, so that offsets of u and y change nothing.
"""

import math

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.polynomials import is_stable, push, stabilise
from rlslab.kernels.simd.packs import Number, abs2
from rlslab.kernels.simd.vectors import copy, dot
from rlslab.kernels.state import NUMBER, Field, Measurement, State, added, array, scratch

# The instruments start as x itself (least squares) and turn into the model's output over
# the second half of this many rows for each parameter.
HANDOVER_ROWS = 12
MODEL_MEMORY = 50.0
# An estimate whose innovation is this many times the usual square is in a transient.
WILD = 9.0


def arx_fields(n: int, na: int) -> dict[str, Field]:
    numbers = dict.fromkeys(("rows", "last_y", "lag_sign", "usual_square"), NUMBER)
    rooms = {"trial_poles": scratch(na), "test_room": scratch(na)}
    centring = dict.fromkeys(("is_centred", "level", "early_square", "start_weight"), NUMBER)
    centring |= {"origin": array(n), "movement": array(n)}
    return {"model": array(n), "lags": array(na), **rooms, **numbers, **added(centring)}


@inline
def pole_sign(s: State) -> float:
    """Callers give the lags as −y (MATLAB's convention) or as y; the data tell which."""
    return -1.0 if s.lag_sign[0].real > 0 else 1.0


@routine
def build_instruments(s: State, m: Measurement) -> None:
    """Fill s.z, and move the noise-free lags on by one step."""
    n, na = s.n, s.na
    copy(s.x, s.z, n)
    if na == 0:
        return
    s.lag_sign[0] += s.x[0] * s.last_y[0]
    s.last_y[0] = m.y
    if s.nb > 0:
        share, sign, newest = 0.0, 1.0, m.raw[na + s.nb - 1]
        # Zeros in place of the inputs before the first row would depend on their offset.
        for i in range(na if m.seen and s.rows[0] == 0 and s.revision > 1 else 0):
            s.lags[i] = newest
    else:
        sign, centred = -pole_sign(s), s.is_centred[0].real
        share = min(1.0, max(0.0, 2 - 2 * s.rows[0].real / (HANDOVER_ROWS * n)))
        newest = s.level[0]
        for i in range(n):
            newest += s.model[i] * (
                (sign * s.lags[i] if i < na else m.raw[i]) - centred * s.origin[i]
            )
    s.start_weight[0] = m.lam * s.start_weight[0] + (share if m.seen else 0.0)
    if m.seen:
        for i in range(na):
            s.z[i] = share * s.x[i] + (1 - share) * sign * s.lags[i]
    # Over a missing input, the last value is held.
    push(newest if math.isfinite(abs2(newest)) else s.lags[0], s.lags, na)


@routine
def learn_model(s: State, m: Measurement, e: Number) -> None:
    """Move the auxiliary model a little towards θ, if it stays stable."""
    is_idle = m.y == 0 and (e == 0 or s.revision == 1)
    if not m.seen or is_idle:
        return
    s.rows[0] += 1.0
    rows, usual = s.rows[0].real, s.usual_square[0].real
    rate = max(1 / MODEL_MEMORY, min(1.0, 4 / rows))
    starting = rows <= HANDOVER_ROWS * s.n / 2
    wild = not starting and usual != 0 and abs2(e) > WILD * usual
    s.usual_square[0] = usual + rate * ((WILD * usual if wild else abs2(e)) - usual)
    if wild:
        return
    for i in range(s.na):
        s.trial_poles[i] = s.model[i] + rate * (s.theta[i] - s.model[i])
    stable = is_stable(s.trial_poles, pole_sign(s), s.na, s.test_room)
    for i in range(0 if stable else s.na, s.n):
        s.model[i] += rate * (s.theta[i] - s.model[i])
    if s.is_centred[0].real:
        s.level[0] += rate * (dot(s.origin, s.theta, s.n) - s.level[0])
    elif starting and s.revision > 1:
        _look_for_constant(s, m, e)


@routine
def _look_for_constant(s: State, m: Measurement, e: Number) -> None:
    """If one regressor has not moved when least squares hands over, start the model anew there.

    Its earlier life began from zeros, which depend on the offsets.
    """
    n, rows, last = s.n, s.rows[0].real, HANDOVER_ROWS * s.n / 2
    has_constant = False
    for i in range(n):
        s.movement[i] += abs2(s.x[i] - s.origin[i]) if rows > 1 else 0.0
        has_constant |= i >= s.na and s.movement[i] == 0 and s.x[i] != 0
    copy(s.x, s.origin, n)
    s.early_square[0] += abs2(e) * 2 / last if rows > last / 2 else 0.0
    if rows == last and has_constant:
        copy(s.theta, s.model, n)
        stabilise(s.model, pole_sign(s), s.na, s.test_room)
        s.is_centred[0], s.level[0] = 1.0, dot(s.origin, s.theta, n)
        s.usual_square[0] = s.early_square[0]
        for i in range(s.na if s.nb == 0 else 0):
            s.lags[i] = m.y if i == 0 else -pole_sign(s) * s.x[i - 1]
