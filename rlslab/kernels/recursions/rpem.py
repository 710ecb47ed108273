"""Recursive prediction-error estimation of y = (B/F)·u + (C/D)·e.

θ is F's na coefficients, those of the inputs, then C's nc and D's nd. With the model's own
output w and the disturbance v = y − w, the prediction is χ·θ for

    χ = (−w lags, inputs, ε lags, −v lags).

Its gradient ψ is χ with the plant's part filtered by D/(C·F), and the noise's part by 1/C. Each
step is that of least squares on (ψ, ε), halved until F and C stay stable. ARMAX has na = 0 here:
its measured lags count as inputs.
"""

import math

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.covariance import COUNTS, count
from rlslab.kernels.factor import absorb, factor_at, factor_field, factor_size, solve
from rlslab.kernels.information import (
    factor_diagonal,
    factor_fields,
    follow_trace,
    innovation,
    lose_trace,
    main_factor,
    running_trace,
    running_trace_fields,
)
from rlslab.kernels.polynomials import add_past, is_stable, push, push_row, stabilise
from rlslab.kernels.simd.packs import Number, Pointer, abs2, at
from rlslab.kernels.simd.vectors import add_scaled, clear, copy, padded, scale
from rlslab.kernels.state import NUMBER, Field, Measurement, Recursion, State, array, scratch

START_ROWS = 10
"""For each parameter: the rows of plain least squares that it starts with."""
# Those rows are then forgotten: λ starts this far below its value, or less for many parameters,
# and closes this share of the distance at each step.
START_FORGETTING, START_FADING = 0.05, 0.01
NOISE_PRIOR = 0.1
"""The variance of C's and D's coefficients before any data."""
HALVINGS = 10
BRIDGED_ROWS = 10
"""Over a gap of up to this many rows, an input is taken to hold its last value."""
# After a gap, an output error of this many times the usual square shows that w is lost.
_LOST = 25.0


@inline
def rpem_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    n, is_starting = s.n, s.start_rows[0].real > 0
    if is_starting:
        copy(s.x, s.z, n)
        for i in range(n - s.nc - s.nd, n):
            s.x[i] = s.z[i] = 0.0
    else:
        _fill_regressors(s, m)
        _filter_gradient(s)
    e = innovation(s, m) if m.seen else 0.0
    if m.seen and s.given_rows[0].real > 0:
        e += _output(s) - s.given_outputs[int(s.given_rows[0].real) - 1]
    if not m.seen:
        clear(s.z, n)
    lam = min(m.lam, max(m.lam - s.extra_forgetting[0].real, 1 - START_FORGETTING))
    s.extra_forgetting[0] *= 1 - START_FADING if m.seen else 1.0
    lam = lam if m.seen else m.lam
    predicted, extent = _descend(s, Measurement(e, 1.0, lam, True, m.seen, m.raw))
    if is_starting:
        _go_on_starting(s, m, e)
    else:
        _remember(s, m)
    return e, predicted, extent


@inline
def _pole_sign(s: State) -> float:
    """Callers give the lags as −y (MATLAB's convention) or as y; the data tell which."""
    return -1.0 if s.lag_sign[0].real > 0 else 1.0


@routine
def _fill_regressors(s: State, m: Measurement) -> None:
    """s.x = χ. The simulation goes on over missing rows, with the inputs held."""
    plant, sign, has_inputs = s.n - s.nc - s.nd, _pole_sign(s), True
    for i in range(s.na, plant):
        if math.isnan(abs2(m.raw[i])):
            has_inputs = False
        else:
            s.inputs[i] = m.raw[i]
        s.x[i] = s.inputs[i]
    for i in range(s.na):
        s.x[i] = -sign * s.outputs[i]
    if not has_inputs:
        s.gap_rows[0] += 1.0
    elif m.seen and s.gap_rows[0].real > 0:
        is_lost = abs2(m.y - _output(s)) > _LOST * s.usual_square[0].real
        if is_lost or s.gap_rows[0].real > BRIDGED_ROWS:
            _take_measured_lags(s, m.raw)
        s.gap_rows[0] = 0.0
    for i in range(s.nc):
        s.x[plant + i] = s.errors[i]
    for i in range(s.nd):
        s.x[plant + s.nc + i] = -s.disturbances[i]


@inline
def _take_measured_lags(s: State, x: Pointer) -> None:
    for i in range(s.na):
        s.x[i], s.outputs[i] = x[i], -_pole_sign(s) * x[i]
    clear(s.past_filtered, max(s.na, s.nd) * padded(s.n))
    clear(s.past_gradients, s.nc * padded(s.n))


@inline
def _output(s: State) -> Number:
    """w, from the plant's part of χ."""
    output = s.x[0] * s.theta[0]
    for i in range(1, s.n - s.nc - s.nd):
        output += s.x[i] * s.theta[i]
    return output


@routine
def _filter_gradient(s: State) -> None:
    """s.z = ψ."""
    n, plant = s.n, s.n - s.nc - s.nd
    copy(s.x, s.z, n)
    for i in range(plant, n):
        s.z[i] = 0.0
    add_past(s.theta, -_pole_sign(s), s.past_filtered, s.na, s.z, n)
    copy(s.z, s.step, n)
    add_past(at(s.theta, plant + s.nc), 1.0, s.past_filtered, s.nd, s.z, n)
    push_row(s.step, s.past_filtered, max(s.na, s.nd), n)
    for i in range(plant, n):
        s.z[i] = s.x[i]
    add_past(at(s.theta, plant), -1.0, s.past_gradients, s.nc, s.z, n)
    push_row(s.z, s.past_gradients, s.nc, n)


@routine
def _descend(s: State, error: Measurement) -> tuple[float, float]:
    """θ += K·ε. The factor is solved for that step alone, and then forgets its right-hand side."""
    n, f, lam = s.n, main_factor(s), error.lam
    count(s, error)
    absorb(factor_at(s.moments, s.work, n, n), s.z, 0.0, 1.0, lam * lam)
    cost = f.cost[0].real
    predicted = absorb(f, s.z, error.y, 1.0, lam)
    extent = solve(f, s.step, s.gain)
    follow_trace(s, lam, predicted)
    clear(f.rhs, n)
    share = 1.0
    if s.fixed_rows[0].real > 0:
        share, f.cost[0] = 0.0, lam * cost + abs2(error.y)
        s.fixed_rows[0] -= 1.0
    elif s.start_rows[0].real == 0:
        share = _stable_share(s)
    add_scaled(share, s.step, s.theta, n)
    scale(share, s.gain, s.gain, n)
    return predicted, extent


@routine
def _stable_share(s: State) -> float:
    share, c = 1.0, at(s.trial, s.n - s.nc - s.nd)
    for _ in range(HALVINGS + 1):
        copy(s.theta, s.trial, s.n)
        add_scaled(share, s.step, s.trial, s.n)
        if is_stable(s.trial, _pole_sign(s), s.na, s.room) and is_stable(c, 1.0, s.nc, s.room):
            return share
        share /= 2
    return 0.0


@routine
def _remember(s: State, m: Measurement) -> None:
    """w, v and ε after the update, which converge better than those before it."""
    output, plant = _output(s), s.n - s.nc - s.nd
    if s.given_rows[0].real > 0:
        s.given_rows[0] -= 1.0
        output = s.given_outputs[int(s.given_rows[0].real)]
    expected = 0 * output
    for i in range(plant, s.n):
        expected += s.x[i] * s.theta[i]
    disturbance = m.y - output if m.seen else expected
    if m.seen:
        s.usual_square[0] += (abs2(disturbance) - s.usual_square[0]) / min(s.count[0].real + 1, 100)
    push(output, s.outputs, s.na)
    push(disturbance, s.disturbances, s.nd)
    push(disturbance - expected, s.errors, s.nc)


@routine
def _go_on_starting(s: State, m: Measurement, e: Number) -> None:
    s.lag_sign[0] += s.x[0] * s.last_y[0]
    s.last_y[0] = m.y
    if e == 0 and m.y == 0:
        return
    s.start_rows[0] -= 1.0
    if s.start_rows[0].real == 0:
        _hand_over(s, m)


@routine
def _hand_over(s: State, m: Measurement) -> None:
    """From least squares to the prediction error."""
    n, f, plant = s.n, main_factor(s), s.n - s.nc - s.nd
    variance = s.usual_square[0] = f.cost[0].real / s.count[0].real
    if not is_stable(s.theta, _pole_sign(s), s.na, s.room):
        # The poles are imposed on a copy of the factor, which moves the rest of θ to suit them.
        copy(s.theta, s.trial, n)
        stabilise(s.trial, _pole_sign(s), s.na, s.room)
        copy(s.factor, s.spare_factor, factor_size(n))
        spare = factor_at(s.spare_factor, s.work, n, n)
        for i in range(s.na):
            absorb(spare, _unit_row(s, i), s.trial[i] - s.theta[i], 1e-100, 1.0)
        solve(spare, s.step, s.room)
        add_scaled(1.0, s.step, s.theta, n)
    for i in range(plant, n if variance > 0 else plant):
        absorb(f, _unit_row(s, i), 0.0, NOISE_PRIOR / variance, 1.0)
    lose_trace(s)
    copy(s.x, s.inputs, n)
    _take_measured_lags(s, s.inputs)
    push(m.y, s.outputs, s.na)
    s.extra_forgetting[0] = min(START_FORGETTING, 0.25 / n)


@inline
def _unit_row(s: State, i: int) -> Pointer:
    clear(s.z, s.n)
    s.z[i] = 1.0
    return s.z


def _fields(n: int, k: int, na: int, nc: int, nd: int) -> dict[str, Field]:
    counters = ("start_rows", "fixed_rows", "given_rows", "gap_rows")
    numbers = (*counters, "extra_forgetting", "usual_square", "lag_sign", "last_y")
    return {
        **factor_fields(n),
        **running_trace_fields(n),
        "moments": factor_field(n),
        "spare_factor": scratch(*factor_field(n).shape),
        **dict.fromkeys(("step", "trial", "room"), scratch(n)),
        "inputs": array(n),
        "outputs": array(na),
        "errors": array(nc),
        "disturbances": array(nd),
        "past_filtered": array(max(na, nd), n),
        "past_gradients": array(nc, n),
        "given_outputs": array(na),
        **dict.fromkeys(numbers, NUMBER),
        **COUNTS,
    }


RPEM = Recursion("rpem", _fields, rpem_step, running_trace, factor_diagonal)
