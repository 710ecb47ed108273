"""Holding each operation of a routine to Python's rules, once Numba has found the types.

Python itself says which type a result has, from examples of the arguments. What only the values
can tell, such as an overflow, gets a check that hands the step over to Python.
"""

import functools
import operator
from contextlib import suppress
from typing import Any

import numpy as np
from numba import types
from numba.core import compiler_machinery, ir, ir_utils
from numba.extending import register_jitable

from rlslab.plugin_compiler import vocabulary
from rlslab.plugin_compiler.obstacle import HandOver, refusal
from rlslab.plugin_compiler.operations import axes, dtype_of, operation, owner
from rlslab.plugin_compiler.state import DTYPES, State

_NUMERIC = types.Array | types.Number | types.Boolean


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class Audit(compiler_machinery.FunctionPass):
    _name = "rlslab_audit"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            auditor = _Auditor(state, block.scope)
            for statement in block.body:
                auditor.take(statement)
            block.body = auditor.body
        return True


class _Auditor:
    """Copies the statements of one block into `body`, with the checks that they need."""

    def __init__(self, state: Any, scope: Any) -> None:
        self.state, self.scope = state, scope
        self.body: list[Any] = []

    def take(self, statement: Any) -> None:
        self.place, must_be_finite = statement.loc, False
        match statement:
            case ir.SetItem() | ir.StaticSetItem():
                index = getattr(statement, "index_var", statement.index)
                self._index(statement.target, index)
                self._store(statement.target, statement.value)
                if axes(self._type(index)) and axes(self._type(statement.value)):
                    self._check(check_filling, statement.target, index, statement.value)
            case ir.Assign(value=ir.Expr()):
                must_be_finite = self._expression(statement.value, self._type(statement.target))
        self.body.append(statement)
        if must_be_finite:
            self._check(check_finite, statement.target)

    def _expression(self, value: Any, result: Any) -> bool:
        """True if the result must be finite."""
        match value.op:
            case "getitem":
                self._index(value.value, value.index)
            case "static_getitem" if value.index_var is not None:
                self._index(value.value, value.index_var)
            case "getattr" if not isinstance(self._type(value.value), State):
                if value.attr not in vocabulary.ATTRIBUTES:
                    raise self._refusal(f".{value.attr} cannot be compiled")
            case "phi" | "cast" | "build_list":
                target = result.dtype if value.op == "build_list" else result
                for variable in value.list_vars():
                    if _is_of(self._type(variable), "b") and _is_of(target, "ifc"):
                        raise self._refusal("it mixes True and False with numbers; use float()")
            case "binop" if value.fn in (operator.is_, operator.is_not):
                if types.none not in (self._type(value.lhs), self._type(value.rhs)):
                    raise self._refusal("`is` can be compiled only with None")
            case "binop" | "unary":
                if value.fn not in vocabulary.STAND_INS:
                    raise self._refusal("this operator cannot be compiled")
                operands = [value.value] if value.op == "unary" else [value.lhs, value.rhs]
                return self._operation(value.fn, operands, {}, result)
            case "call":
                return self._call(value, result)
        return False

    def _call(self, call: Any, result: Any) -> bool:
        callee = self._definition(call.func)
        if getattr(callee, "op", "") == "getattr":
            if callee.attr in ("append", "fill"):
                self._store(callee.value, call.args[0])
            if callee.attr == "astype" and _is_of(result, "i"):
                self._check(check_whole, callee.value)

            def method(holder: Any, *arguments: Any, **keywords: Any) -> Any:
                return getattr(holder, callee.attr)(*arguments, **keywords)

            return self._operation(method, [callee.value, *call.args], dict(call.kws), result)
        if callee is None:
            raise self._refusal("which function it calls must not depend on the data")
        function = vocabulary.ORIGINALS.get(getattr(callee, "value", None))
        if function is np.fill_diagonal:
            self._store(*call.args[:2])
        return bool(function) and self._operation(function, call.args, dict(call.kws), result)

    def _operation(self, function: Any, given: Any, keywords: dict[str, Any], result: Any) -> bool:
        kinds = [self._type(variable) for variable in (*given, *keywords.values())]
        if len(kinds) > vocabulary.MOST_ARGUMENTS.get(function, len(kinds)):
            raise self._refusal(f"{function.__name__} cannot be compiled with options")
        if function in vocabulary.REAL_ONLY and any(_is_of(kind, "c") for kind in kinds):
            raise self._refusal(f"{function.__name__} cannot be compiled for complex numbers")
        if any(isinstance(kind, types.Optional) for kind in kinds):
            raise self._refusal("it uses a variable that may be None")
        # Numba has one type for a number of Python's and one of NumPy's, so both must agree.
        for is_plain in (False, True):
            examples = [_example(kind, is_plain) for kind in kinds]
            named = dict(zip(keywords, examples[len(given) :], strict=True))
            # These errors are about the examples' sizes and values, which are made up.
            with suppress(ValueError, IndexError, ArithmeticError, AttributeError):
                try:
                    with np.errstate(all="ignore"):
                        expected = function(*examples[: len(given)], **named)
                except TypeError as error:
                    raise self._refusal(f"TypeError: {error}") from None
                if not _holds(result, expected):
                    hint = "; use float() on True and False" if types.boolean in kinds else ""
                    raise self._refusal(f"compiled, its result would have another type{hint}")
        if function in vocabulary.GROWING and _is_of(result, "i"):
            if not all(isinstance(kind, _NUMERIC) for kind in kinds):
                raise self._refusal("only numbers and arrays of numbers can be compiled here")
            self._check(overflow_check(function), *given)
        elif function in vocabulary.TRUNCATING and given:
            self._check(check_whole, given[0])
        elif function in vocabulary.ORDERING:
            self._check(check_ordered, *given[:1])
        return _is_of(result, "fc" if function in vocabulary.FINITE else "c")

    def _index(self, holder: Any, index: Any) -> None:
        kind = self._type(index)
        parts = kind if isinstance(kind, types.BaseTuple) else [kind]
        if axes(kind) == 1 and axes(self._type(holder)):
            self._check(check_index, holder, index)
        elif any(
            isinstance(part, types.Array | types.Sequence | types.BaseTuple) for part in parts
        ):
            raise self._refusal("of indices that are lists or arrays, only one vector is compiled")
        elif any(_is_of(part, "b") for part in parts):
            raise self._refusal("True or False cannot be compiled as an index; use int()")
        elif parts is kind:
            # A known list is held as a tuple, which means something else as an index.
            origin = self._definition(index)
            if not isinstance(origin, ir.Const) and getattr(origin, "op", "") != "build_tuple":
                raise self._refusal("write the indices out, or make an array of them")

    def _store(self, holder: Any, value: Any) -> None:
        kind, given = self._type(holder), self._type(value)
        if isinstance(kind, types.List):
            if types.unliteral(given) != kind.dtype and not (
                isinstance(given, types.Number) and np.can_cast(dtype_of(given), dtype_of(kind))
            ):
                raise self._refusal("a list must hold one type; start it with 0.0 or use an array")
        elif not np.can_cast(dtype_of(given), dtype_of(kind)):
            raise self._refusal(f"it puts {dtype_of(given)} into an array of {dtype_of(kind)}")
        elif not kind.mutable:
            raise self._refusal("it changes an array that is not part of the state")

    def _check(self, check: Any, *arguments: Any) -> None:
        state, place = self.state, self.place
        state.typingctx.refresh()
        callee, result = (self.scope.redefine("$check", place) for _ in range(2))
        kind = state.typingctx.resolve_value_type(check)
        call = ir.Expr.call(callee, arguments, (), place)
        signature = kind.get_call_type(state.typingctx, tuple(map(self._type, arguments)), {})
        state.calltypes[call] = signature
        state.typemap[callee.name], state.typemap[result.name] = kind, signature.return_type
        self.body.append(ir.Assign(ir.Global(check.__name__, check, place), callee, place))
        self.body.append(ir.Assign(call, result, place))

    def _type(self, variable: Any) -> Any:
        return self.state.typemap[variable.name]

    def _definition(self, variable: Any) -> Any:
        found = ir_utils.guard(ir_utils.get_definition, self.state.func_ir, variable)
        return None if getattr(found, "op", "") == "phi" else found

    def _refusal(self, reason: str) -> Exception:
        return refusal(reason, self.place)


def _is_of(kind: Any, letters: str) -> bool:
    """Is it a number or an array with one of these of NumPy's kinds?"""
    return isinstance(kind, _NUMERIC) and dtype_of(kind).kind in letters


def _example(kind: Any, is_plain: bool) -> Any:
    """A value of this type, with Python's own numbers if `is_plain`, or else with NumPy's."""
    of = functools.partial(_example, is_plain=is_plain)
    match kind:
        case types.IntegerLiteral() | types.StringLiteral():
            return kind.literal_value
        case types.Array():
            values = np.eye(2) if kind.ndim == 2 else np.ones((2,) * kind.ndim)
            return values.astype(dtype_of(kind))
        case types.Number() | types.Boolean():
            one = dtype_of(kind).type(1)
            return one.item() if is_plain else one
        case types.BaseTuple():
            return tuple(map(of, kind))
        case types.NumberClass() | types.DType():
            return dtype_of(kind.dtype)
        case types.IterableType() if kind != types.unicode_type:
            return [of(kind.iterator_type.yield_type)] * 2
    return "" if kind == types.unicode_type else None


def _holds(kind: Any, value: Any) -> bool:
    """Is Numba's type that of Python's value? A single integer may become a float."""
    if isinstance(kind, types.BaseTuple):
        return isinstance(value, tuple) and all(map(_holds, kind, value))
    if isinstance(kind, types.List):
        return isinstance(value, list)
    if not isinstance(kind, _NUMERIC):
        return not isinstance(value, str)
    ours, theirs = dtype_of(kind), np.asarray(value).dtype
    is_widened = not axes(kind) and (theirs.kind, ours.kind) == ("i", "f")
    return axes(kind) == np.ndim(value) and ours in DTYPES and (ours == theirs or is_widened)


# The checks. Like those of `operations.py`, each is a typing rule that returns the code to run.


@operation
def check_index(array: Any, index: Any) -> Any:
    """Numba checks the bounds of single indices, but not those of arrays of them."""

    def check_mask(array: Any, index: Any) -> None:
        if len(index) != len(array):
            raise HandOver

    def check_each(array: Any, index: Any) -> None:
        for i in index:
            if not -len(array) <= i < len(array):
                raise HandOver

    return check_mask if index.dtype == types.boolean else check_each


@operation
def check_filling(array: Any, index: Any, value: Any) -> Any:
    def check(array: Any, index: Any, value: Any) -> None:
        if array[index].shape != value.shape or owner(array) == owner(value):
            raise HandOver

    return check if array.ndim == value.ndim else None


def _each(name: str, is_good: Any) -> Any:
    test = register_jitable(is_good)

    def rule(values: Any) -> Any:
        def of_array(values: Any) -> None:
            # Without an early exit, the loop runs in vector lanes.
            are_good, numbers = True, values.flat
            for i in range(values.size):
                are_good &= test(numbers[i])
            if not are_good:
                raise HandOver

        def of_number(values: Any) -> None:
            if not test(values):
                raise HandOver

        if isinstance(values, types.Number | types.Boolean):
            return of_number
        return of_array if isinstance(values, types.Array) else lambda v: check(np.array(v))

    rule.__name__ = name
    check = operation(rule)
    return check


check_finite = _each("check_finite", lambda value: np.isfinite(value))
check_ordered = _each("check_ordered", lambda value: value == value)
check_whole = _each("check_whole", lambda value: abs(1.0 * value) < 2.0**62)


@functools.cache
def overflow_check(function: Any) -> Any:
    """It does the same in floats. A power of integers may also be a fraction in Python."""
    is_power = function in (operator.pow, np.power)

    def check(*operands: Any) -> None:
        check_whole(function(1.0 * operands[0], *operands[1:]))
        if is_power and np.any(operands[-1] < 0):
            raise HandOver

    return operation(lambda *operands: check)
