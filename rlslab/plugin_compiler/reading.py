"""A Python function as Numba's intermediate form, and what identifies its code and constants."""

import dis
import functools
import hashlib
import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np
from numba.core import bytecode, cpu, inline_closurecall, interpreter, ir, postproc
from numba.core.compiler_lock import global_compiler_lock

from rlslab.plugin_compiler.lookup import Fixed
from rlslab.plugin_compiler.obstacle import obstacle_at, reason_of
from rlslab.plugin_compiler.state import DTYPES

SCALARS = (type(None), str, bool, int, float, complex, *(dtype.type for dtype in DTYPES))
_REFUSED_FLAGS = inspect.CO_VARARGS | inspect.CO_GENERATOR


@dataclass(frozen=True)
class FileReader:
    form: Any
    """Numba's `FunctionIR`, with local functions and comprehensions pasted in. Never changed."""
    digest: str
    global_names: frozenset[str]
    """Numba adds other globals of its own."""


def place_of(function: FunctionType) -> Any:
    return ir.Loc(function.__code__.co_filename, function.__code__.co_firstlineno)


def bound(function: FunctionType, arguments: list[Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """For each parameter in order, its argument, or its default as `Fixed`."""
    signature = inspect.signature(function, follow_wrapped=False)
    try:
        given = signature.bind(*arguments, **keywords).arguments
    except TypeError as error:
        raise obstacle_at(place_of(function), str(error)) from None
    parameters = (p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD)
    return {p.name: given.get(p.name, Fixed(p.default)) for p in parameters}


def positional(function: FunctionType) -> FunctionType:
    """A copy that takes all that `bound` lists by position. Numba mixes up keyword-only ones."""
    code = function.__code__
    code = code.replace(
        co_argcount=code.co_argcount + code.co_kwonlyargcount,
        co_kwonlyargcount=0,
        co_posonlyargcount=0,
        co_flags=code.co_flags & ~inspect.CO_VARKEYWORDS,
    )
    return FunctionType(code, function.__globals__, closure=function.__closure__)


@functools.lru_cache(maxsize=256)
def read(function: FunctionType, code: CodeType) -> FileReader:
    """`code` is the function's, which a notebook's autoreload may replace."""
    if code.co_flags & _REFUSED_FLAGS:
        reason = "a function with *args or yield cannot be compiled"
        raise obstacle_at(place_of(function), reason)
    facts: list[Any] = [Path(code.co_filename).name, code.co_varnames, code.co_argcount]
    names, others = set(), inspect.getargs(code).varkw
    for step in _instructions(code):
        line = (step.positions and step.positions.lineno) or code.co_firstlineno
        is_outer = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        if is_outer or step.opname == "STORE_GLOBAL":
            reason = f"it changes {step.argval}, which is not part of the state"
            raise obstacle_at(ir.Loc(code.co_filename, line), reason)
        if step.opname in ("DELETE_FAST", "DELETE_DEREF"):
            raise obstacle_at(ir.Loc(code.co_filename, line), "del cannot be compiled")
        variables = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        if others and step.opcode in (*dis.haslocal, *dis.hasfree) and others in variables:
            raise obstacle_at(ir.Loc(code.co_filename, line), f"name the keywords in **{others}")
        if step.opname == "LOAD_GLOBAL":
            names.add(step.argval)
        argument = step.argval.co_varnames if isinstance(step.argval, CodeType) else step.argval
        facts.append((step.opname, step.arg, argument, line))
    try:
        form = _intermediate_form(positional(function))
    except Exception as error:
        # Numba raises errors of many kinds for the Python that it does not know.
        raise obstacle_at(_place_in(error, function), reason_of(error)) from None
    return FileReader(form, digest([facts, _constants(code)]), frozenset(names))


class _Interpreter(interpreter.Interpreter):
    def _var_used_in_binop(self, name: str, value: Any) -> bool:
        """True keeps the temporary that holds `value`. Numba drops one that `:=` still needs."""
        body = self.current_block.body
        temporary = next(s.target.name for s in body if getattr(s, "value", None) is value)
        mentions = sum(any(v.name == temporary for v in s.list_vars()) for s in body)
        return mentions > 2 or super()._var_used_in_binop(name, value)


def _intermediate_form(function: FunctionType) -> Any:
    identity = bytecode.FunctionIdentity.from_function(function)
    form = _Interpreter(identity).interpret(_with_super_as_a_call(bytecode.ByteCode(identity)))
    # Numba would fill the array of `np.array([… for …])` by code of its own, which checks nothing.
    with global_compiler_lock:
        before, inline_closurecall.enable_inline_arraycall = (
            inline_closurecall.enable_inline_arraycall,
            False,
        )
        try:
            inline_closurecall.InlineClosureCallPass(
                form, cpu.ParallelOptions(False), {}, False
            ).run()
        finally:
            inline_closurecall.enable_inline_arraycall = before
    postproc.PostProcessor(form).run()
    return form


def _with_super_as_a_call(code: Any) -> Any:
    """From Python 3.12, `super().name` has an instruction of its own, which Numba does not know."""
    steps = [step for step in code.table.values() if step.opname != "CACHE"]
    for function, owner, receiver, attribute in zip(*(steps[i:] for i in range(4)), strict=False):
        is_plain = attribute.opname == "LOAD_SUPER_ATTR" and not attribute.arg & 2
        if is_plain and function.opname == "LOAD_GLOBAL":
            name, is_method = attribute.arg >> 2, attribute.arg & 1
            for step, opname, argument in (
                (function, "LOAD_GLOBAL", function.arg | 1),
                (owner, "NOP", None),
                (receiver, "CALL", 0),
                (attribute, "LOAD_ATTR", name << 1 | is_method),
            ):
                step.opname, step.opcode, step.arg = opname, dis.opmap[opname], argument
    return code


def _place_in(error: Exception, function: FunctionType) -> Any:
    place = getattr(error, "loc", None)
    if place is not None and place.filename == function.__code__.co_filename:
        return place
    line = re.search(r"\bline (\d+)", str(error))
    return ir.Loc(function.__code__.co_filename, int(line[1])) if line else place_of(function)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _constants(code: CodeType) -> list[Any]:
    return [_constants(c) if isinstance(c, CodeType) else c for c in code.co_consts]


def is_constant(value: Any) -> bool:
    """Can compiled code hold it?"""
    if type(value) is np.ndarray:
        return value.dtype in DTYPES
    if type(value) in (list, tuple):
        return all(map(is_constant, value))
    return type(value) in SCALARS


def frozen(value: Any) -> Any:
    """A copy of a constant that nothing can change."""
    if type(value) is np.ndarray:
        value = value.copy()
        value.flags.writeable = False
    return tuple(map(frozen, value)) if type(value) in (list, tuple) else value


def digest(value: Any) -> str:
    """The same in every process for equal values, and different for different ones."""
    return hashlib.sha256(_spelled(value).encode()).hexdigest()[:24]


def _spelled(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, list | tuple):
        return f"({','.join(map(_spelled, value))})"
    if isinstance(value, frozenset):
        return f"{{{','.join(sorted(map(_spelled, value)))}}}"
    return f"{type(value).__name__} {value!r}"
