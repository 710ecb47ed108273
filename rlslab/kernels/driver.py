"""The loop over trials and time that every recursion shares."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from rlslab.kernels import blocks, watch
from rlslab.kernels.compiler import array_type, compiled, inline
from rlslab.kernels.inputs import DIVERGED, MISSING, USABLE, take_row
from rlslab.kernels.packs import Pointer, address, at, copy_memory, lanes, on_stack
from rlslab.kernels.state import Layout, Measurement, Recursion
from rlslab.kernels.vectors import copy, inner

# The columns of `events`: why a trial stopped, in which row, and in which row (from 1) it first
# lost a parameter. From LOST on, each parameter has a column that marks it as one of those.
STOP_CODE, STOP_ROW, WINDUP_ROW, LOST = range(4)
GAIN_NORM, SIGNAL = range(2)

# `kernel` binds these for each recursion.
IS_BLOCK: Any = None
LOCAL_SIZE: Any = None
bind: Any = None
bind_work: Any = None
diagonal: Any = None
step: Any = None
trace: Any = None


def drive(
    states: np.ndarray,
    plan: np.ndarray,
    work: np.ndarray,
    work_plan: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    cov: np.ndarray,
    every: int,
    theta: np.ndarray,
    innovation: np.ndarray,
    trace_p: np.ndarray,
    variance: np.ndarray,
    extras: np.ndarray,
    snapshots: np.ndarray,
    events: np.ndarray,
) -> bool:
    """Advance each state through its rows; keep each `every`-th row and the last.

    An output with no rows is not wanted. Returns whether anything was written to `events`.
    """
    trials, steps, m, inputs = x.shape
    m = m if IS_BLOCK else 1
    k, rows = z.shape[3], innovation.shape[1]
    cov_stride = m * m if cov.shape[1] > 1 else 0
    eventful = False
    for trial in range(trials):
        if events[trial, STOP_CODE] != USABLE:
            continue
        base = at(address(states), trial * states.shape[1])
        live = base
        if LOCAL_SIZE:
            live = on_stack(base, LOCAL_SIZE)
            copy_memory(base, live, LOCAL_SIZE)
        s = bind(live, address(plan))
        if LOCAL_SIZE:
            inputs, k = s.n, s.k if k else 0
        own_cov = at(address(cov), trial * cov.shape[1] * m * m if len(cov) > 1 else 0)
        row, countdown = trial * rows, every
        for t in range(steps):
            first = (trial * steps + t) * m
            x_t, y_t = at(address(x), first * inputs), at(address(y), first)
            z_t, cov_t = at(address(z), first * k), at(own_cov, t * cov_stride)
            errors = at(address(innovation), row * m)
            countdown -= 1
            kept = countdown == 0 or t == steps - 1
            predicted = extent = 0.0
            if IS_BLOCK:
                w = bind_work(address(work), address(work_plan))
                fresh_cov = t == 0 or cov_stride > 0
                code = blocks.decorrelate(s, w, x_t, y_t, z_t, k, cov_t, fresh_cov, errors)
                for c in range(m if code == USABLE else 0):
                    _, spread, extent = step(s, blocks.component(s, w, c, x_t))
                    blocks.note_component(s, w, c, spread)
                if t == steps - 1 or (kept and variance.size + extras.size > 0):
                    blocks.compose(s, w)
                gain, gains, variances = w.gains, w.gain_size, w.variances
            else:
                code = take_row(x_t, y_t[0], z_t, s.x, s.z, inputs, k)
                seen = code == USABLE
                if seen or code == MISSING:
                    observed = y_t[0] if seen else 0.0
                    row_t = Measurement(observed, cov_t[0].real, s.lam[0].real, True, seen, x_t)
                    error, predicted, extent = step(s, row_t)
                    errors[0] = error if seen else error * np.nan
                    predicted = predicted if seen else np.nan
                    code = USABLE
                gain, gains = s.gain, s.n
            if code == USABLE and not math.isfinite(extent + inner(s.theta, s.theta, s.n).real):
                code = DIVERGED
            if code != USABLE:
                events[trial, STOP_CODE], events[trial, STOP_ROW] = code, t
                eventful = True
                break
            is_looking = watch.is_due(s) and s.watched[0] != 0
            if is_looking and watch.look(s, diagonal(s)) and events[trial, WINDUP_ROW] == 0:
                events[trial, WINDUP_ROW] = t + 1
                watch.mark_lost(s, at(address(events), trial * events.shape[1] + LOST))
                eventful = True
            if not kept:
                continue
            if theta.size > 0:
                write_out(s.theta, at(address(theta), row * s.n), s.n)
                address(trace_p)[row] = trace(s)
            if variance.size > 0:
                if IS_BLOCK:
                    for c in range(m):
                        address(variance)[row * m + c] = variances[c].real
                else:
                    address(variance)[row] = predicted
            if extras.size > 0:
                address(extras)[2 * row + GAIN_NORM] = math.sqrt(inner(gain, gain, gains).real)
                address(extras)[2 * row + SIGNAL] = s.signal[0].real
            if snapshots.size > 0:
                copy_memory(live, base, LOCAL_SIZE)
                size = snapshots.shape[2]
                copy_memory(base, at(address(snapshots), row * size), size)
            row, countdown = row + 1, every
        copy_memory(live, base, LOCAL_SIZE)
    return eventful


@inline
def write_out(source: Pointer, target: Pointer, n: int) -> None:
    whole = n & -lanes(source)
    copy(source, target, whole)
    for i in range(lanes(source) - 1):
        if whole + i < n:
            target[whole + i] = source[whole + i]


def kernel(recursion: Recursion, layout: Layout, dtype: Any, is_block: bool) -> Callable[..., bool]:
    """`drive`, compiled for one recursion, one dtype, and scalars or blocks."""
    name = recursion.name + " complex" * (dtype == np.complex128) + " blocks" * is_block
    # With constant sizes the loops unroll, and a state this small then lives in registers.
    fixed = name == recursion.name and max(layout.sizes.values()) <= recursion.unrolled_up_to
    if fixed:
        name += "".join(f" {key}{size}" for key, size in layout.sizes.items() if size)
    return compiled(
        drive,
        name,
        functools.partial(_signature, dtype),
        lambda: {
            "IS_BLOCK": is_block,
            "LOCAL_SIZE": layout.size if fixed else 0,
            "bind": layout.binder(fixed),
            "bind_work": blocks.work_layout(1, 1, 0).binder(),
            "diagonal": recursion.diagonal,
            "step": recursion.step,
            "trace": recursion.trace,
        },
    )


def _signature(dtype: Any) -> tuple[Any, ...]:
    data = functools.partial(array_type, dtype)
    real = functools.partial(array_type, np.float64)
    plan = array_type(np.int64, 1)
    inputs = (data(2), plan, data(2), plan, data(4), data(3), data(4), data(4), types.intp)
    return (*inputs, data(3), data(3), real(2), real(3), real(3), data(3), array_type(np.int64, 2))
