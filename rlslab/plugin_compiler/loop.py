"""The compiled loop over one trial's rows, around a plugin's `step` and `skip`."""

import itertools
from collections.abc import Mapping
from typing import Any

import numba
import numpy as np
from numba import types
from numba.experimental import structref

from rlslab.kernels.compiler import array_type
from rlslab.plugin_compiler.audit import check_finite
from rlslab.plugin_compiler.memory import borrowed
from rlslab.plugin_compiler.obstacle import HandOver
from rlslab.plugin_compiler.operations import matmul, norm, owner, put
from rlslab.plugin_compiler.state import Kind, Kinds

_NOISE = ("weights", "noise_cov")

# `building.py` binds these for each plugin, the functions to those of `written_out`.
STATE: Any = None
fields_of: Any = None
fill: Any = None
reported_by: Any = None
skip: Any = None
take: Any = None
trace_of: Any = None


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
            skip(own, state)
        P, gain, own_signal, own_stderr = reported_by(state, n)
        if t == next_look and look < len(looks):
            put(looks[look], P)
            look, next_look = look + 1, next_look + interval
        if t + 1 == (row + 1) * every or t + 1 == len(y):
            put(theta[row], state.theta)
            trace_p[row] = trace_of(state)
            if len(signal):
                gain_norm[row], signal[row] = norm(gain), own_signal
            if len(stderr):
                put(stderr[row], own_stderr)
            row += 1
        reached[0] = t + 1
    return fields_of(state)


def written_out(
    kinds: Kinds, given: Mapping[str, np.ndarray], hooks: Mapping[str, tuple[Any, list[Any]]]
) -> dict[str, Any]:
    """The functions that `advance` calls, since Numba cannot loop over values of different types.

    `hooks` has the compiled `step` and `skip`, each with the names of its arguments. Of what is
    `given`, a step gets copies of row t's first k components. `reported_by` gives NaN for what a
    state lacks, and hands over if a field is not finite, has a wrong size, or is a view of another.
    """
    spelled = {}
    for i, (name, array) in enumerate(given.items()):
        components = [":k", ":k"] if name in _NOISE else [":k"]
        index = ", ".join(["t", *components]) if given["y"].ndim == 2 else "t"
        spelled[name] = f"given[{i}][{index}]" + (".copy()" if array.ndim > 1 else "")
    passed = {
        k: ", ".join(spelled.get(a, str(a)) for a in names) for k, (_, names) in hooks.items()
    }
    fields = {name: f"state.{name}" for name in kinds}
    arrays = [fields[name] for name, kind in kinds.items() if kind.axes]
    faults = [f"owner({a}) == owner({b})" for a, b in itertools.combinations(arrays, 2)]
    for name in sorted(kinds.keys() & {"theta", "P", "stderr"}):
        faults += [f"state.{name}.shape[{axis}] != n" for axis in range(kinds[name].axes)]
    source = f"""
def take(own, state, given, t, k):
    step_hook({passed["step"]})
def skip(own, state):
    skip_hook({passed["skip"]})
def fill(state, fields):
    {", ".join(fields.values())}, = fields
    {"; ".join(f"{array} = {array}.copy()" for array in arrays)}
def fields_of(state):
    return {", ".join(fields.values())},
def trace_of(state):
    return {"np.trace(state.P).real" if "P" in kinds else "np.nan"}
def reported_by(state, n):
    {"; ".join(f"check_finite({field})" for field in fields.values())}
    if {" or ".join(faults)}:
        raise HandOver
    return {", ".join(fields.get(name, "np.nan") for name in ("P", "gain", "signal", "stderr"))}
"""
    names = {"check_finite": check_finite, "owner": owner, "HandOver": HandOver, "np": np}
    names |= {f"{name}_hook": hook for name, (hook, _) in hooks.items()}
    functions: dict[str, Any] = {}
    exec(source, {"__name__": __name__, **names}, functions)
    return {name: numba.njit(function, inline="always") for name, function in functions.items()}


def argument_types(own: Any, fields: Any, given: Mapping[str, np.ndarray], dtype: Any) -> Any:
    """Those of `advance`. `given` has an example of each array, with time as its first axis."""
    # A noise covariance that does not change is one matrix, repeated by a stride of 0.
    parts = [Kind(a.dtype, a.ndim, name in _NOISE).in_numba() for name, a in given.items()]
    out = [*[array_type(dtype, 2)] * 2, *[array_type(np.float64, 1)] * 3, array_type(np.float64, 2)]
    return (
        own,
        fields,
        types.Tuple([array_type(dtype, 3), array_type(dtype, 2)]),
        types.Tuple(parts),
        array_type(np.intp, 1),
        types.Tuple(out),
        array_type(dtype, 3),
        types.UniTuple(types.intp, 5),
        array_type(np.intp, 1),
    )
