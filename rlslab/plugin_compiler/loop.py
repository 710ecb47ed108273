"""The compiled loop over one trial's rows, around a plugin's `step` and `skip`."""

from collections.abc import Mapping
from typing import Any

import numba
import numpy as np
from numba import types
from numba.experimental import structref

from rlslab.plugin_compiler.memory import borrowed
from rlslab.plugin_compiler.obstacle import HandOver
from rlslab.plugin_compiler.operations import axes, matmul, norm, operation
from rlslab.plugin_compiler.state import fields_of, fill, is_sound, reported_by

_NOISE = ("weights", "noise_cov")

# `building.py` binds these for each plugin.
STATE: Any = None
skip: Any = None
take: Any = None


def advance(
    own: Any,
    fields: Any,
    rows: Any,
    given: Any,
    present: np.ndarray,
    out: Any,
    looks: np.ndarray,
    plan: tuple[int, int, int, int, int],
    reached: np.ndarray,
) -> Any:
    """The fields after the rows from `start` to `end`. Those that were passed stay as they are.

    `own` is what the plugin reads of `self`, and `given` what its `step` gets. `looks` receives P
    at `next_look` and every `interval` rows from there. `reached` counts the rows that went well:
    it stops short of `end` only with an exception.
    """
    own, fields, rows, given = borrowed((own, fields, rows, given))
    present, out, looks, reached = borrowed((present, out, looks, reached))
    start, end, every, next_look, interval = plan
    x, y = rows
    theta, innovation, trace_p, gain_norm, signal, stderr = out
    state = structref.new(STATE)
    fill(state, fields)
    n, row, look = x.shape[2], start // every, 0
    for t in range(start, end):
        for c in range(y.shape[1]):
            innovation[t, c] = y[t, c] - matmul(x[t, c], state.theta)
        if present[t]:
            take(own, state, given, t, present[t])
        else:
            skip(own, state, given, t, 0)
        P, gain, own_signal, own_stderr = reported_by(state)
        if not (is_sound(state) and len(state.theta) == n and fits(P, n) and fits(own_stderr, n)):
            raise HandOver
        if t == next_look and look < len(looks):
            put(looks[look], P)
            look, next_look = look + 1, next_look + interval
        if t + 1 == (row + 1) * every or t + 1 == len(y):
            put(theta[row], state.theta)
            trace_p[row] = trace(P)
            if len(signal):
                gain_norm[row], signal[row] = norm(gain), own_signal
            if len(stderr):
                put(stderr[row], own_stderr)
            row += 1
        reached[0] = t + 1
    return fields_of(state)


def calling(hook: Any, arguments: list[str | None], given: Mapping[str, np.ndarray]) -> Any:
    """`take` or `skip`. Of what is `given`, a step gets copies of row t's first k components."""
    spelled = {}
    for i, (name, array) in enumerate(given.items()):
        components = ", :k" * (1 + (name in _NOISE)) if given["y"].ndim == 2 else ""
        spelled[name] = f"given[{i}][t{components}]" + ".copy()" * (array.ndim > 1)
    listed = ", ".join(spelled.get(str(name), str(name)) for name in arguments)
    scope = {"hook": hook, "__name__": __name__}
    exec(f"def call(own, state, given, t, k): hook({listed})", scope)
    return scope["call"]


def argument_types(own: Any, fields: Any, given: Mapping[str, np.ndarray], dtype: Any) -> Any:
    """Those of `advance`. `given` has an example of each array, with time as its first axis."""

    def array(dtype: Any, ndim: int, layout: str = "C") -> Any:
        return types.Array(numba.from_dtype(np.dtype(dtype)), ndim, layout)

    # A noise covariance that does not change is one matrix, repeated by a stride of 0.
    parts = [array(a.dtype, a.ndim, "A" if k in _NOISE else "C") for k, a in given.items()]
    out = [*[array(dtype, 2)] * 2, *[array(float, 1)] * 3, array(float, 2)]
    return (
        own,
        fields,
        types.Tuple([array(dtype, 3), array(dtype, 2)]),
        types.Tuple(parts),
        array(np.intp, 1),
        types.Tuple(out),
        array(dtype, 3),
        types.UniTuple(types.intp, 5),
        array(np.intp, 1),
    )


@operation
def fits(value: Any, n: Any) -> Any:
    if not axes(value):
        return lambda value, n: True
    return lambda value, n: value.shape[0] == n and value.shape[-1] == n


@operation
def put(target: Any, value: Any) -> Any:
    def of_array(target: Any, value: Any) -> None:
        for index in np.ndindex(value.shape):
            target[index] = value[index]

    return of_array if axes(value) else lambda target, value: target.fill(value)


@operation
def trace(P: Any) -> Any:
    def of_matrix(P: Any) -> float:
        result = 0.0
        for i in range(len(P)):
            result += P[i, i].real
        return result

    return of_matrix if axes(P) else lambda P: np.nan
