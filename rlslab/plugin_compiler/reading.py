"""Reading a plugin's function without running it: its statements, and what its names stand for."""

import builtins
import dis
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from types import CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from numba.core import bytecode, cpu, inline_closurecall, interpreter, ir, postproc
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import is_jitted

from rlslab.plugin_compiler.obstacle import obstacle_at, obstacle_in, place_of
from rlslab.settings import Setting


class Role(Enum):
    """What a variable is known to be, short of its value."""

    SELF = auto()
    STATE = auto()
    VARYING = auto()
    """A number or an array, and so not None, whose value comes with each call."""
    UNKNOWN = auto()
    """Nothing that could be found."""


@dataclass(frozen=True, eq=False)
class Fixed:
    """A parameter whose value is known, such as a default. It is compiled into the function."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and other.value is self.value

    def __hash__(self) -> int:
        return hash(type(self.value))


class Method(NamedTuple):
    """A function that waits for the arguments after its first, which is a variable."""

    function: Any
    receiver: Any


class Super(NamedTuple):
    owner: type


class Source(NamedTuple):
    form: Any
    """Numba's `FunctionIR`, with local functions and comprehensions pasted in. Never changed."""
    digest: str
    global_names: frozenset[str]
    """Numba adds other globals of its own."""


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
def read(function: FunctionType, code: CodeType) -> Source:
    """`code` is the function's, which a notebook's autoreload may replace."""
    if code.co_flags & (inspect.CO_VARARGS | inspect.CO_GENERATOR):
        raise obstacle_at(place_of(function), "a function with *args or yield cannot be compiled")
    steps = list(_instructions(code))
    for step in steps:
        if reason := _objection(step, code):
            line = (step.positions and step.positions.lineno) or code.co_firstlineno
            raise obstacle_at(ir.Loc(code.co_filename, line), reason)
    try:
        form = _intermediate_form(positional(function))
    except Exception as error:
        # Numba raises errors of many kinds for the Python that it does not know.
        raise obstacle_in(function, error) from None
    names = frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    return Source(form, digest(code), names)


def _objection(step: dis.Instruction, code: CodeType) -> str | None:
    is_outer = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
    if is_outer or step.opname == "STORE_GLOBAL":
        return f"it changes {step.argval}, which is not part of the state"
    if step.opname in ("DELETE_FAST", "DELETE_DEREF"):
        return "del cannot be compiled"
    others = inspect.getargs(code).varkw
    variables = step.argval if isinstance(step.argval, tuple) else (step.argval,)
    if step.opcode in (*dis.haslocal, *dis.hasfree) and others in variables:
        return f"name the keywords in **{others}"
    return None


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
    without_that = mock.patch.object(inline_closurecall, "enable_inline_arraycall", False)
    with global_compiler_lock, without_that:
        inline_closurecall.InlineClosureCallPass(form, cpu.ParallelOptions(False), {}, False).run()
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


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def global_value(function: FunctionType, name: str) -> Any:
    return function.__globals__.get(name, getattr(builtins, name, Role.UNKNOWN))


def enclosed_value(function: FunctionType, name: str) -> Any:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    try:
        return cells[name].cell_contents
    except (KeyError, ValueError):
        return Role.UNKNOWN


def attribute(holder: Any, name: str) -> Any:
    """Of a module, a class or a plain object. What only running code could tell is unknown."""
    is_field = isinstance(holder, tuple) and name in getattr(holder, "_fields", ())
    if is_field or isinstance(holder, ModuleType):
        return getattr(holder, name, Role.UNKNOWN)
    found = inspect.getattr_static(holder, name, Role.UNKNOWN)
    if isinstance(found, staticmethod):
        return found.__func__
    if isinstance(found, MemberDescriptorType):
        return getattr(holder, name, Role.UNKNOWN)
    is_unbound = isinstance(holder, type) or name in getattr(holder, "__dict__", ())
    return found if is_unbound or not hasattr(found, "__get__") else Role.UNKNOWN


def own_attribute(estimator: Any, name: str, receiver: Any, after: type | None = None) -> Any:
    """`self.name`, or with `after`, `super().name` in a method of that class."""
    order = type(estimator).__mro__
    classes = order[order.index(after) + 1 :] if after in order else order
    found = next((vars(c)[name] for c in classes if name in vars(c)), Role.UNKNOWN)
    if isinstance(found, Setting | functools.cached_property) or name == "settings":
        return getattr(estimator, name)
    if isinstance(found, property):
        # Those of the base class read the backend, which changes.
        return found if _package(found.fget) != "rlslab" else Role.UNKNOWN
    if after is None and name in vars(estimator):
        return vars(estimator)[name]
    if isinstance(found, staticmethod):
        return found.__func__
    if isinstance(found, FunctionType):
        return Method(found, receiver)
    return Role.UNKNOWN if hasattr(found, "__get__") else found


def python_function(value: Any) -> FunctionType | None:
    """The function to translate, unless it is a library's."""
    function = value.py_func if is_jitted(value) else value
    is_foreign = _package(function) in {"numpy", "scipy", "pandas", *sys.stdlib_module_names}
    return function if isinstance(function, FunctionType) and not is_foreign else None


def _package(function: Any) -> str:
    return str(getattr(function, "__module__", "")).partition(".")[0]


def digest(value: Any) -> str:
    """The same in every process for equal values, and different for different ones."""
    return hashlib.sha256(_spelled(value).encode()).hexdigest()[:24]


def _spelled(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, CodeType):
        # Without the folder, which in a notebook changes with every session.
        names = value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars
        place = Path(value.co_filename).name, value.co_firstlineno, value.co_linetable
        return _spelled([value.co_code, value.co_exceptiontable, value.co_consts, names, place])
    if isinstance(value, list | tuple):
        return f"({','.join(map(_spelled, value))})"
    if isinstance(value, frozenset):
        return f"{{{','.join(sorted(map(_spelled, value)))}}}"
    return f"{type(value).__name__} {value!r}"
