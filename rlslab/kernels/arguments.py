"""What the driver takes: C-contiguous arrays, in named groups. The trial is their first axis."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from rlslab.kernels.compiler import array_type, inline, routine
from rlslab.kernels.simd.packs import Number, Pointer, abs2
from rlslab.kernels.simd.vectors import clear, fetch, inner

USABLE, MISSING, INFINITE, DIVERGED = range(4)
# The columns of `Memory.events`: why a trial stopped, in which row, and in which row (from 1) it
# first lost a parameter. From LOST on, each parameter has a column that marks it as one of those.
STOP_CODE, STOP_ROW, WINDUP_ROW, LOST = range(4)
# A row's timing: the forgetting before it, the multiple of Q that is added before it, its time,
# and the time up to which rows have left a window.
DECAY, DRIFT, NOW, EDGE, TIMING_COLUMNS = range(5)


@inline
def take_row(
    x: Pointer, y: Number, z: Pointer, own_x: Pointer, own_z: Pointer, n: int, k: int
) -> int:
    """Copy x and z into padded vectors, as zeros if anything is missing. Returns the verdict."""
    fetch(x, own_x, n)
    energy = abs2(y) + inner(own_x, own_x, n).real
    if k > 0:
        fetch(z, own_z, k)
        energy += inner(own_z, own_z, k).real
    if math.isfinite(energy):
        return USABLE
    clear(own_x, n)
    clear(own_z, k)
    return _what_is_wrong(x, y, z, n, k)


@routine
def _what_is_wrong(x: Pointer, y: Number, z: Pointer, n: int, k: int) -> int:
    # With neither infinity nor NaN, the values are so large that their squares overflow.
    verdict = DIVERGED
    for i in range(-1, n + k):
        value = y if i < 0 else x[i] if i < n else z[i - n]
        if math.isinf(value.real) or math.isinf(value.imag):
            return INFINITE
        if value != value:
            verdict = MISSING
    return verdict


class Memory(NamedTuple):
    """What the driver changes in place. A plan says where a `StateLayout` has each field."""

    states: np.ndarray
    plan: np.ndarray
    work: np.ndarray
    """Room for one block."""
    work_plan: np.ndarray
    events: np.ndarray
    snapshots: np.ndarray
    """The head of the state in each kept row, unless this has no rows."""


class Inputs(NamedTuple):
    """Arrays with the axes (trial, time, component, …)."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    """The instruments; empty without any."""
    cov: np.ndarray
    """The noise covariance, with length 1 on an axis along which it does not change."""
    timing: np.ndarray
    """(trial, time, TIMING_COLUMNS), for a recursion that measures time; else empty."""
    bounds: np.ndarray
    """Unless this is empty, the trials differ in length and lie end to end on the time axis.

    Trial i then has the rows from bounds[i] up to bounds[i + 1], and every row is kept.
    """


class Outputs(NamedTuple):
    """Arrays with the axes (trial, kept row, …). What is not wanted has no rows.

    A trial's rows from the one in which it stopped hold no meaningful values.
    """

    theta: np.ndarray
    innovation: np.ndarray
    """Of every row, kept or not: prediction intervals rest on all of them."""
    trace_p: np.ndarray
    variance: np.ndarray
    """The innovation's, as predicted."""
    gain_norm: np.ndarray
    signal: np.ndarray
    """The estimator's own series. It is wanted whenever `gain_norm` is."""
    stderr: np.ndarray
    readings: np.ndarray
    """What `Wanted.reading` made of each row's estimates."""


DRIVEN = 6
"""So many of the outputs are the driver's. The backend reads the others from snapshots."""


class Arguments(NamedTuple):
    memory: Memory
    inputs: Inputs
    outputs: Outputs
    every: int

    def for_driver(self) -> tuple[Any, ...]:
        return self.memory, self.inputs, self.outputs[:DRIVEN], self.every


def argument_types(dtype: Any) -> tuple[Any, ...]:
    """`Arguments.for_driver` in Numba's terms, for real or complex data."""
    data = functools.partial(array_type, dtype)
    real = functools.partial(array_type, np.float64)
    whole = functools.partial(array_type, np.int64)
    groups: list[Any] = [
        Memory(data(2), whole(1), data(2), whole(1), whole(2), data(3)),
        Inputs(data(4), data(3), data(4), data(4), real(3), whole(1)),
    ]
    outputs = types.Tuple([data(3), data(3), real(2), real(3), real(2), real(2)])
    return (*(types.NamedTuple(list(group), type(group)) for group in groups), outputs, types.intp)
