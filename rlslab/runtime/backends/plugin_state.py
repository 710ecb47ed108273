"""A plugin's state in Python, with the types that it has when compiled, and no silent overflow."""

import cmath
import copy
import functools
import operator
from types import SimpleNamespace
from typing import Any

import numpy as np

_NUMBERS = (int, float, complex, np.number)
_GROWING = (np.add, np.subtract, np.multiply, np.power, np.square, np.left_shift)


def new_state(arrays: dict[str, np.ndarray]) -> SimpleNamespace:
    return SimpleNamespace(
        **{k: _guarded(a.copy() if a.ndim else a[()]) for k, a in arrays.items()}
    )


def copy_of(state: SimpleNamespace) -> SimpleNamespace:
    """`copy.deepcopy`, with a short cut for numbers."""
    memo: dict[int, Any] = {}
    values = vars(state).items()
    return SimpleNamespace(
        **{k: v if isinstance(v, _NUMBERS) else copy.deepcopy(v, memo) for k, v in values}
    )


def settle(state: SimpleNamespace) -> bool:
    """Give the fields the types that a compiled step would. True if all of them are finite."""
    fields = vars(state)
    for name, value in fields.items():
        if not (type(value) in (np.ndarray, np.float64) and value.dtype.kind == "f"):
            value = fields[name] = _guarded(value)
        # A finite sum of squares settles it, and is quicker to get than a look at each number.
        rough = np.vdot(value, value) if type(value) is np.ndarray else value
        is_settled = isinstance(rough, _NUMBERS) and cmath.isfinite(rough)
        if not is_settled and not np.isfinite(value).all():
            return False
    return True


# NumPy's integers wrap around in silence, so a state holds signed ones in the types below.


class IntegerOverflow(OverflowError):
    pass


class _Guard:
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        inputs, rough = tuple(map(_bare, inputs)), None
        is_plain = method == "__call__" and "where" not in options
        if is_plain and ufunc in _GROWING and all(map(_is_whole, inputs)):
            rough = ufunc(1.0 * inputs[0], *inputs[1:])
        if "out" in options:
            options["out"] = tuple(map(_bare, options["out"]))
        result = getattr(ufunc, method)(*inputs, **options)
        if rough is not None and (abs(rough - result) > abs(rough) / 2).any():
            raise IntegerOverflow
        return _guarded(result)


class _Integers(_Guard, np.ndarray):
    def __getitem__(self, index: Any) -> Any:
        return _guarded(self.view(np.ndarray)[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, _guarded(value))


@functools.cache
def _integer_type(dtype: np.dtype) -> type:
    """Its arithmetic gives an integer of Python's where NumPy's would overflow."""

    def exact(function: Any, a: Any, b: Any) -> Any:
        result = function(_bare(a), _bare(b))
        whole = function(int(a), int(b)) if isinstance(result, np.signedinteger) and b else None
        if whole is not None and whole != result:
            return whole
        return _guarded(result)

    methods: dict[str, Any] = {"__array_ufunc__": _Guard.__array_ufunc__}
    for name in ("add", "sub", "mul", "pow", "lshift", "floordiv", "mod"):
        function = getattr(operator, name)
        methods[f"__{name}__"] = lambda a, b, function=function: exact(function, a, b)
        methods[f"__r{name}__"] = lambda b, a, function=function: exact(function, a, b)
    return type(f"np.{dtype.name}", (dtype.type,), methods)


def _is_whole(value: Any) -> bool:
    return isinstance(value, int | np.generic | np.ndarray) and np.result_type(value).kind in "bi"


def _bare(value: Any) -> Any:
    if isinstance(value, np.signedinteger):
        return value.dtype.type(value)
    return value.view(np.ndarray) if isinstance(value, _Integers) else value


def _guarded(value: Any) -> Any:
    if type(value) in (np.ndarray, _Integers):
        kind = _Integers if value.dtype.kind == "i" else np.ndarray
        return value if type(value) is kind else value.view(kind)
    if type(value) is int:
        if not -(2**63) <= value < 2**63:
            raise IntegerOverflow
        value = np.int64(value)
    if isinstance(value, np.signedinteger):
        return _integer_type(value.dtype)(value)
    return np.float64(value) if type(value) is float else value
