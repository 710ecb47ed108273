"""NumPy's operations for compiled steps, where Numba's own are slow, missing or unchecked.

Each function here is a typing rule: from the types of the arguments, it returns the code to run.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload
from numba.np.numpy_support import as_dtype

from rlslab.plugin_compiler.obstacle import HandOver, refusal

MOST_PRODUCTS_WITHOUT_BLAS = 100


def operation(rule: Callable[..., Any], prefer_literal: bool = False) -> Any:
    """What compiled code calls, to run the code that `rule` returns."""

    @functools.wraps(rule)
    def name(*arguments: Any) -> Any:
        raise NotImplementedError("only for compiled code")

    options = {"error_model": "numpy", "boundscheck": False}
    overload(name, jit_options=options, strict=False, prefer_literal=prefer_literal)(rule)
    return name


def axes(kind: Any) -> int:
    return kind.ndim if isinstance(kind, types.Array) else 0


def dtype_of(kind: Any) -> np.dtype:
    has_items = isinstance(kind, types.Array | types.List | types.UniTuple)
    element = types.unliteral(kind.dtype if has_items else kind)
    if not isinstance(element, types.Number | types.Boolean):
        raise refusal("only numbers and arrays of numbers can be compiled here")
    return as_dtype(element)


@intrinsic
def owner(typing: Any, array: Any) -> Any:
    """A number that is the same for all views of one array."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        memory = context.make_array(array)(context, builder, args[0]).meminfo
        return builder.ptrtoint(memory, context.get_value_type(types.intp))

    return types.intp(array), emit


@operation
def dot(a: Any, b: Any) -> Any:
    return (lambda a, b: matmul(a, b)) if axes(a) and axes(b) else (lambda a, b: a * b)


@operation
def matmul(a: Any, b: Any) -> Any:
    """With vectors and small matrices, a call of BLAS costs more than these loops."""
    dtype = np.result_type(dtype_of(a), dtype_of(b)).type
    if not issubclass(dtype, np.inexact):
        raise refusal("a product of arrays can be compiled only for floats")

    def vector_vector(a: Any, b: Any) -> Any:
        if len(a) != len(b):
            raise HandOver
        result = dtype(0)
        for i in range(len(a)):
            result += a[i] * b[i]
        return result

    def matrix_vector(a: Any, b: Any) -> Any:
        if a.shape[1] != len(b):
            raise HandOver
        result = np.empty(len(a), dtype)
        for i in range(len(a)):
            total = dtype(0)
            for j in range(len(b)):
                total += a[i, j] * b[j]
            result[i] = total
        return result

    def vector_matrix(a: Any, b: Any) -> Any:
        if len(a) != len(b):
            raise HandOver
        result = np.zeros(b.shape[1], dtype)
        for i in range(len(a)):
            factor = a[i]
            for j in range(len(result)):
                result[j] += factor * b[i, j]
        return result

    def matrix_matrix(a: Any, b: Any) -> Any:
        if a.shape[1] != len(b):
            raise HandOver
        if a.size * b.shape[1] > MOST_PRODUCTS_WITHOUT_BLAS:
            return np.dot(np.asarray(a, dtype), np.asarray(b, dtype))
        result = np.empty((len(a), b.shape[1]), dtype)
        for i in range(len(a)):
            for j in range(b.shape[1]):
                total = dtype(0)
                for k in range(len(b)):
                    total += a[i, k] * b[k, j]
                result[i, j] = total
        return result

    code = {(1, 1): vector_vector, (2, 1): matrix_vector, (1, 2): vector_matrix}
    return {**code, (2, 2): matrix_matrix}.get((axes(a), axes(b)))


@operation
def inner(a: Any, b: Any) -> Any:
    return (lambda a, b: matmul(a, b)) if axes(a) == axes(b) == 1 else None


@operation
def vdot(a: Any, b: Any) -> Any:
    return lambda a, b: matmul(np.conj(a).ravel(), b.ravel())


@operation
def outer(a: Any, b: Any) -> Any:
    if not axes(a) == axes(b) == 1:
        return lambda a, b: np.outer(a, b)
    dtype = np.result_type(dtype_of(a), dtype_of(b)).type

    def of_vectors(a: Any, b: Any) -> Any:
        result = np.empty((len(a), len(b)), dtype)
        for i in range(len(a)):
            factor = a[i]
            for j in range(len(b)):
                result[i, j] = factor * b[j]
        return result

    return of_vectors


@operation
def solve(a: Any, b: Any) -> Any:
    dtype = np.result_type(dtype_of(a), dtype_of(b), float).type
    return lambda a, b: np.linalg.solve(np.asarray(a, dtype), np.asarray(b, dtype))


@operation
def norm(x: Any, ord: Any = None) -> Any:
    def of_all(x: Any, ord: Any = None) -> float:
        result = 0.0
        for value in x.flat:
            result += float(value.real) ** 2 + float(value.imag) ** 2
        return np.sqrt(result)

    def of_vector(x: Any, ord: Any = None) -> float:
        if ord != 1 and ord != 2:
            raise HandOver
        return np.abs(1.0 * x).sum() if ord == 1 else norm(x)

    if not _is_left_out(ord):
        return of_vector if axes(x) == 1 else None
    return of_all if isinstance(x, types.Array) else lambda x, ord=None: norm(np.array([x]))


@operation
def absolute(a: Any) -> Any:
    return lambda a: np.abs(a)


@operation
def as_float(a: Any) -> Any:
    return (lambda a: 1.0 * a) if isinstance(a, types.Number | types.Boolean) else None


def _extreme(name: str, is_beyond: Any) -> Any:
    """Python's `min` or `max`, which keep the first value unless a later one is beyond it."""

    def rule(*values: Any) -> Any:
        def of_items(*values: Any) -> Any:
            items = values[0]
            if len(items) == 0:
                raise HandOver
            best = items[0]
            for item in items:
                best = item if is_beyond(item, best) else best
            return best

        if len(values) == 1:
            return of_items if axes(values[0]) < 2 else None
        if not all(isinstance(value, types.Integer | types.Float) for value in values):
            return None
        if len(values) > 2:
            return lambda *values: extreme(extreme(*values[:-1]), values[-1])
        return lambda *values: values[1] if is_beyond(values[1], values[0]) else values[0]

    rule.__name__ = name
    extreme = operation(rule)
    return extreme


smallest, largest = _extreme("min", operator.lt), _extreme("max", operator.gt)


@operation
def arange(*bounds: Any) -> Any:
    """With floats, rounding would decide the length."""
    are_whole = all(isinstance(bound, types.Integer) for bound in bounds)
    return (lambda *bounds: np.array(list(range(*bounds)))) if are_whole else None


@operation
def argsort(a: Any) -> Any:
    def without_ties(a: Any) -> Any:
        """NumPy's order of equal values depends on the processor."""
        order = np.argsort(a)
        for i in range(1, len(a)):
            if a[order[i - 1]] == a[order[i]]:
                raise HandOver
        return order

    return without_ties if axes(a) == 1 else None


# These give a view where NumPy does, so that a later change of the array shows in it.


@operation
def diagonal(a: Any) -> Any:
    def view(a: Any) -> Any:
        length, stride = min(a.shape), sum(a.strides)
        line = np.lib.stride_tricks.as_strided(a, shape=(length,), strides=(stride,))
        return np.broadcast_to(line, (length,))  # Read-only, as NumPy's is.

    return view if axes(a) == 2 else None


@operation
def diag(v: Any) -> Any:
    return (lambda v: diagonal(v)) if axes(v) == 2 else (lambda v: np.diag(v))


@operation
def conjugated(a: Any) -> Any:
    return (lambda a: np.conj(a)) if dtype_of(a).kind == "c" else (lambda a: a)


@operation
def ravel(a: Any) -> Any:
    return lambda a: np.ascontiguousarray(a).ravel()


@operation
def reshape(a: Any, *shape: Any) -> Any:
    def view(a: Any, *shape: Any) -> Any:
        if not a.flags.c_contiguous:
            raise HandOver
        return np.ascontiguousarray(a).reshape(*shape)

    return view


@operation
def clip(a: Any, a_min: Any, a_max: Any) -> Any:
    if a_min == types.none:
        return lambda a, a_min, a_max: np.minimum(a, a_max)
    if a_max == types.none:
        return lambda a, a_min, a_max: np.maximum(a, a_min)
    return lambda a, a_min, a_max: np.minimum(np.maximum(a, a_min), a_max)


@operation
def rounded(a: Any, decimals: Any = 0) -> Any:
    def of_floats(a: Any, decimals: Any = 0) -> Any:
        if not 0 <= decimals <= 22:
            raise HandOver
        return np.rint(a * 10.0**decimals) / 10.0**decimals

    return of_floats if dtype_of(a).kind == "f" else None


@operation
def concatenate(arrays: Any, axis: Any = 0) -> Any:
    """Numba's takes no lists among the arrays, as in `np.concatenate(([e], past[:-1]))`."""
    if not isinstance(arrays, types.BaseTuple) or any(isinstance(a, types.Number) for a in arrays):
        return None
    return lambda arrays, axis=0: np.concatenate(_each_as(np.atleast_1d, arrays), axis)


@operation
def hstack(tup: Any) -> Any:
    return lambda tup: np.hstack(_each_as(np.atleast_1d, tup))


@operation
def vstack(tup: Any) -> Any:
    return lambda tup: np.concatenate(_each_as(np.atleast_2d, tup))


@operation
def _each_as(widen: Any, items: Any) -> Any:
    if not isinstance(items, types.BaseTuple):
        return None
    if len(items) == 1:
        return lambda widen, items: (widen(np.asarray(items[0])),)
    return lambda widen, items: _each_as(widen, items[:1]) + _each_as(widen, items[1:])


def _is_left_out(option: Any) -> bool:
    return option is None or isinstance(option, types.Omitted | types.NoneType)


@operation
def array(items: Any, dtype: Any = None) -> Any:
    if not isinstance(items, types.Array):
        return lambda items, dtype=None: np.array(items, dtype)
    if _is_left_out(dtype):
        return lambda items, dtype=None: items.copy()
    return lambda items, dtype=None: items.astype(dtype)


@operation
def ndim(a: Any) -> Any:
    count = axes(a)
    return (lambda a: count) if isinstance(a, types.Array | types.Number) else None


@operation
def mean(a: Any, axis: Any = None) -> Any:
    if _is_left_out(axis):
        return lambda a, axis=None: np.mean(a)
    return lambda a, axis=None: a.sum(axis=axis) / a.shape[axis]


@operation
def roll(a: Any, shift: Any, axis: Any = None) -> Any:
    def along_an_axis(a: Any, shift: Any, axis: Any = None) -> Any:
        if axis == 0 or axis == -a.ndim:
            return np.roll(a, shift * (a.size // len(a)))
        if a.ndim != 2 or abs(axis) != 1:
            raise HandOver
        return np.roll(a.T.copy(), shift * len(a)).T.copy()

    if not isinstance(shift, types.Integer):
        return None
    return (lambda a, shift, axis=None: np.roll(a, shift)) if _is_left_out(axis) else along_an_axis


@operation
def beside(items: Any, other: Any) -> Any:
    """A list as an operand: next to an array, it counts as one."""
    return (lambda items, other: np.array(items)) if axes(other) else (lambda items, other: items)


@operation
def overwrite(target: Any, result: Any) -> Any:
    """The second half of `target += b`, after `result = target + b`.

    Numba's own checks neither the shapes nor whether b is a view of the target.
    """
    if isinstance(target, types.List | types.BaseTuple):
        raise refusal("a list cannot be changed in place; use an array")
    if not isinstance(target, types.Array):
        return lambda target, result: result
    if not target.mutable:
        raise refusal("it changes an array that is not part of the state")
    if target.ndim != axes(result) or not np.can_cast(
        dtype_of(result), dtype_of(target), "same_kind"
    ):
        raise refusal("the result does not fit into the array that it is to change")

    def copy_over(target: Any, result: Any) -> Any:
        put(target, result)
        return target

    return copy_over


@operation
def put(target: Any, value: Any) -> Any:
    """`target[...] = value`, for a number or an array of the same shape."""

    def of_array(target: Any, value: Any) -> None:
        if target.shape != value.shape:
            raise HandOver
        for index in np.ndindex(target.shape):
            target[index] = value[index]

    return of_array if axes(value) else lambda target, value: target.fill(value)
