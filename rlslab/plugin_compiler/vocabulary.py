"""What a compiled step may use. `tests/core/test_vocabulary.py` compares all of it with NumPy.

A function stays out if Numba's has other defaults, or if rounding decides its result, as it does
the rank in `lstsq` and `pinv` and the signs in `eigh` and `svd`.
"""

import builtins
import math
import operator
from collections.abc import Hashable
from operator import attrgetter
from typing import Any

import numpy as np

from rlslab.plugin_compiler import operations


def _of(module: Any, names: str) -> set[Any]:
    return {attrgetter(name)(module) for name in names.split()}


_MATH = _of(math, "atan atan2 cos erf exp expm1 fabs hypot log log10 log1p pow sin sqrt tanh")
TRUNCATING = {int, round, math.ceil, math.floor, np.int64}
"""They make an integer of a float, which must therefore fit into one."""
FINITE = {*_MATH, *_of(operator, "floordiv mod pow"), *_of(np, "dot inner matmul power vdot")}
"""If their result is not finite, Python may have another, or raise an error."""
GROWING = _of(operator, "add sub mul pow") | _of(np, "add subtract multiply power square")
"""Their integers can overflow."""
ORDERING = _of(np, "argmax argmin argsort max median min sort")
"""Numba's treat NaN in their own way."""
REAL_ONLY = {
    *_MATH,
    *TRUNCATING,
    *ORDERING,
    *_of(builtins, "float max min"),
    *_of(math, "copysign isfinite isinf isnan"),
    *_of(operator, "floordiv ge gt le lt mod"),
    *_of(np, "arctan arctan2 ceil clip cos expm1 float64 floor hypot log log10 log1p log2 maximum"),
    *_of(np, "minimum rint round sign sin std tanh var"),
}
_OTHERS = {
    *_of(builtins, "abs bool complex enumerate len range slice sum zip"),
    *_of(operator, "and_ eq invert ne neg not_ or_ pos truediv xor"),
    *_of(np, "abs conj divide exp isfinite isinf isnan logical_and logical_not logical_or sqrt"),
    *_of(np, "all any append arange array asarray atleast_1d atleast_2d column_stack complex128"),
    *_of(np, "concatenate copy count_nonzero cumsum diag diff dot empty empty_like eye"),
    *_of(np, "fill_diagonal flatnonzero flip full full_like hstack identity imag inner matmul"),
    *_of(np, "mean ndim ones ones_like outer prod ravel real reshape roll shape size stack sum"),
    *_of(np, "trace transpose tril triu vdot vstack where zeros zeros_like"),
    *_of(np.linalg, "cholesky det eigvalsh inv norm solve"),
}
_OURS = {
    **{
        function: getattr(operations, function.__name__)
        for function in _of(
            np,
            "arange argsort array clip concatenate diag dot hstack inner matmul mean ndim outer "
            "ravel reshape roll vdot vstack linalg.norm linalg.solve",
        )
    },
    abs: operations.absolute,
    float: operations.as_float,
    max: operations.largest,
    min: operations.smallest,
    np.round: operations.rounded,
    np.ndarray.conj: operations.conjugated,
    np.ndarray.diagonal: operations.diagonal,
}
STAND_INS = {function: function for function in (*REAL_ONLY, *GROWING, *_OTHERS)} | _OURS
"""What compiled code calls for each function."""
ORIGINALS = {ours: function for function, ours in STAND_INS.items()}
ORIGINALS[operations.conjugated] = lambda a: a.conjugate()
ORIGINALS[operations.reshape] = lambda a, *shape: a.reshape(*shape)

MOST_ARGUMENTS = dict.fromkeys(
    {round, np.sort, np.diff, np.median, np.std, np.var, np.max, np.min, np.prod, np.cumsum}, 1
)
"""Any others are options that Numba reads in its own way."""

DTYPE_NAMES = (bool, int, float, complex, np.bool_, np.int64, np.float64, np.complex128)

METHODS = {
    **{
        name: getattr(np, name)
        for name in """all any argmax argmin argsort clip cumsum dot max mean min prod ravel reshape
            round std sum trace var""".split()  # noqa: SIM905
    },
    **dict.fromkeys(("conj", "conjugate"), np.ndarray.conj),
    "diagonal": np.ndarray.diagonal,
}
"""Methods, with the function that does the same."""

ATTRIBUTES = {"T", "dtype", "imag", "ndim", "real", "shape", "size"}
ATTRIBUTES |= {"append", "astype", "copy", "fill", "flatten", "item", "transpose"}

TAKE_SEQUENCES = (np.concatenate, np.column_stack, np.hstack, np.stack, np.vstack)
"""Numba wants a tuple as their first argument, where Python also takes a list."""


def stand_in(function: Any) -> Any:
    """None for what is not in the vocabulary."""
    is_key = callable(function) and isinstance(function, Hashable)
    return STAND_INS.get(function) if is_key else None
