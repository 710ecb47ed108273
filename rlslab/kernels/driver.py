"""The loop over trials and time that every recursion shares."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rlslab.kernels import blocks, windup
from rlslab.kernels.arguments import (
    DIVERGED,
    LOST,
    MISSING,
    STOP_CODE,
    STOP_ROW,
    TIMING_COLUMNS,
    USABLE,
    WINDUP_ROW,
    Inputs,
    Memory,
    argument_types,
    take_row,
)
from rlslab.kernels.compiler import compiled, inline
from rlslab.kernels.simd.packs import Pointer, address, at, copy_memory, lanes, on_stack
from rlslab.kernels.simd.vectors import copy, inner
from rlslab.kernels.state import Measurement, Recursion, StateLayout

# `kernel` binds these for each recursion.
IS_BLOCK: Any = None
LOCAL_SIZE: Any = None
bind: Any = None
bind_work: Any = None
diagonal: Any = None
note_time: Any = None
step: Any = None
trace: Any = None


def drive(memory: Memory, inputs: Inputs, outputs: tuple[np.ndarray, ...], every: int) -> bool:
    """Advance each state through its rows; keep each `every`-th row and the last.

    Returns whether anything was written to the events.
    """
    states, events, snapshots = memory.states, memory.events, memory.snapshots
    x, y, z, cov, timing, bounds = inputs
    theta, innovation, trace_p, variance, gain_norm, signal = outputs
    _, steps, m, columns = x.shape
    m = m if IS_BLOCK else 1
    k, rows = z.shape[3], trace_p.shape[1]
    cov_stride = m * m if cov.shape[1] > 1 else 0
    eventful = False
    for trial in range(len(states)):
        if events[trial, STOP_CODE] != USABLE:
            continue
        base = at(address(states), trial * states.shape[1])
        live = base
        if LOCAL_SIZE:
            live = on_stack(base, LOCAL_SIZE)
            copy_memory(base, live, LOCAL_SIZE)
        s = bind(live, address(memory.plan))
        if LOCAL_SIZE:
            columns, k = s.n, s.k if k else 0
        own_cov = at(address(cov), trial * cov.shape[1] * m * m if len(cov) > 1 else 0)
        start, row, countdown = trial * steps, trial * rows, every
        if bounds.size > 0:
            start = row = bounds[trial]
            steps, own_cov = bounds[trial + 1] - start, at(own_cov, start * cov_stride)
        for t in range(steps):
            first = (start + t) * m
            x_t, y_t = at(address(x), first * columns), at(address(y), first)
            z_t, cov_t = at(address(z), first * k), at(own_cov, t * cov_stride)
            errors = at(address(innovation), first)
            countdown -= 1
            kept = countdown == 0 or t == steps - 1
            predicted = extent = 0.0
            note_time(s, at(address(timing), (start + t) * TIMING_COLUMNS))
            if IS_BLOCK:
                w = bind_work(address(memory.work), address(memory.work_plan))
                fresh_cov = t == 0 or cov_stride > 0
                code = blocks.decorrelate(s, w, x_t, y_t, z_t, k, cov_t, fresh_cov, errors)
                for c in range(m if code == USABLE else 0):
                    _, spread, extent = step(s, blocks.component(s, w, c, x_t))
                    blocks.note_component(s, w, c, spread)
                if t == steps - 1 or (kept and variance.size + gain_norm.size > 0):
                    blocks.compose(s, w)
                gain, gains, variances = w.gains, w.gain_size, w.variances
            else:
                code = take_row(x_t, y_t[0], z_t, s.x, s.z, columns, k)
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
            is_looking = windup.is_due(s) and s.watched[0] != 0
            if is_looking and windup.look(s, diagonal(s)) and events[trial, WINDUP_ROW] == 0:
                events[trial, WINDUP_ROW] = t + 1
                windup.mark_lost(s, at(address(events), trial * events.shape[1] + LOST))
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
            if gain_norm.size > 0:
                address(gain_norm)[row] = math.sqrt(inner(gain, gain, gains).real)
                address(signal)[row] = s.signal[0].real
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


def kernel(
    recursion: Recursion, layout: StateLayout, dtype: Any, is_block: bool
) -> Callable[..., bool]:
    """`drive`, compiled for one recursion, one dtype, and scalars or blocks."""
    name = recursion.name
    if dtype == np.complex128:
        name += " complex"
    if is_block:
        name += " blocks"
    # With constant sizes the loops unroll, and a state this small then lives in registers.
    fixed = name == recursion.name and max(layout.sizes.values()) <= recursion.unrolled_up_to
    if fixed:
        name += "".join(f" {key}{size}" for key, size in layout.sizes.items() if size)
    return compiled(
        drive,
        name,
        functools.partial(argument_types, dtype),
        lambda: {
            "IS_BLOCK": is_block,
            "LOCAL_SIZE": layout.size if fixed else 0,
            "bind": layout.binder(fixed),
            "bind_work": blocks.work_layout(1, 1, 0).binder(),
            "diagonal": recursion.diagonal,
            "note_time": recursion.note_time,
            "step": recursion.step,
            "trace": recursion.trace,
        },
    )
