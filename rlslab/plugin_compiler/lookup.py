"""Finding what a name or an attribute in a plugin's code stands for, without running that code."""

import builtins
import functools
import inspect
import sys
from dataclasses import dataclass
from enum import Enum, auto
from types import FunctionType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

from numba.extending import is_jitted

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


class Property(NamedTuple):
    getter: Any


class Super(NamedTuple):
    owner: type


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
    if isinstance(holder, ModuleType):
        return getattr(holder, name, Role.UNKNOWN)
    if isinstance(holder, tuple) and name in getattr(holder, "_fields", ()):
        return getattr(holder, name)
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
        return Property(found.fget) if _package(found.fget) != "rlslab" else Role.UNKNOWN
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
