"""What a compiled step may call: functions without side effects, that Numba has as NumPy does."""

import builtins
import cmath
import math
from operator import attrgetter
from typing import Any

import numpy as np

from rlslab.runtime.step_compiler import operations

_NAMES = {
    builtins: "bool complex divmod enumerate float int len max min range round slice sum zip",
    np: """
        all allclose amax amin angle any append arange argmax argmin argsort array_equal
        asarray ascontiguousarray atleast_1d atleast_2d column_stack complex128 convolve copy
        count_nonzero cumprod cumsum diag diff empty empty_like expand_dims eye fill_diagonal
        flatnonzero flip float64 full full_like identity imag int64 interp isclose kron
        linspace max median min nan_to_num ones ones_like percentile prod quantile ravel real
        repeat reshape shape size sort stack std sum trace transpose tril triu var
        where zeros zeros_like
        """,
    np.linalg: "cholesky cond det eigh eigvalsh inv lstsq matrix_power norm pinv qr slogdet svd",
}
_FUNCTIONS: dict[Any, Any] = {
    **{f: f for module, names in _NAMES.items() for f in attrgetter(*names.split())(module)},
    abs: np.abs,
    pow: pow,
    np.array: operations.array,
    np.clip: operations.clip,
    np.hstack: operations.hstack,
    np.mean: operations.mean,
    np.ndim: operations.ndim,
    np.roll: operations.roll,
    np.vstack: operations.vstack,
    np.concatenate: operations.concatenate,
    np.dot: operations.dot,
    np.inner: operations.inner,
    np.linalg.solve: operations.solve,
    np.matmul: operations.matmul,
    np.outer: operations.outer,
    np.round: operations.rounded,
    np.vdot: operations.vdot,
}
_BY_IDENTITY = {id(function): stand_in for function, stand_in in _FUNCTIONS.items()}

DTYPE_NAMES = (bool, int, float, complex, np.bool_, np.int64, np.float64, np.complex128)

METHODS = {
    "clip": np.clip,
    "conj": np.conj,
    "conjugate": np.conj,
    "diagonal": np.diag,
    "dot": np.dot,
    "mean": np.mean,
    "trace": np.trace,
}
"""Methods that Numba lacks for some types, with the function that does the same."""

UNCHECKED_ATTRIBUTES = frozenset({"ctypes", "flags", "flat", "strides", "take", "view"})
"""They reach an array's memory past the checks of bounds, or depend on how it is laid out."""

TAKE_SEQUENCES = (np.concatenate, np.column_stack, np.hstack, np.stack, np.vstack)
"""Numba wants a tuple as their first argument, where Python also takes a list."""


def is_of_math(function: Any) -> bool:
    name = getattr(function, "__name__", "")
    return any(getattr(module, name, None) is function for module in (math, cmath))


def stand_in(function: Any) -> Any:
    """What compiled code calls for this function, or None if it is not in the vocabulary."""
    is_plain = isinstance(function, np.ufunc) or (callable(function) and is_of_math(function))
    return _BY_IDENTITY.get(id(function), function if is_plain else None)
