"""Writing statements in Numba's intermediate form, and keeping track of what is known in them."""

from typing import Any

import numpy as np
from numba.core import ir

from rlslab.plugin_compiler import vocabulary
from rlslab.plugin_compiler.obstacle import Obstacle, obstacle_at
from rlslab.plugin_compiler.reading import Role, digest
from rlslab.plugin_compiler.state import DTYPES

SCALARS = (type(None), str, bool, int, float, complex, *(dtype.type for dtype in DTYPES))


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


class Writer:
    def __init__(self, scope: Any, place: Any, reassigned: set[str], facts: list[Any]) -> None:
        """Nothing is known of the variables in `reassigned`. Constants are added to `facts`."""
        self.scope, self.place, self.reassigned, self.facts = scope, place, reassigned, facts
        self.known: dict[str, Any] = {}
        """By variable, a value or a `Role`."""
        self.left_out: dict[str, str] = {}
        """The known variables that compiled code does not have, as the source spells them."""
        self.body: list[Any] = []
        self.temporaries = 0

    def _as_dtype(self, variable: Any) -> Any:
        known = self.known.get(variable.name)
        if not isinstance(known, type) or known not in vocabulary.DTYPE_NAMES:
            return variable
        dtype = np.dtype(known).type
        self.facts.append(dtype.__name__)
        return self._temporary(ir.Global(dtype.__name__, dtype, self.place))

    def _as_array(self, variable: Any) -> Any:
        """Compiled code holds a known list as a tuple, which NumPy would not read as an array."""
        is_list = type(self.known.get(variable.name)) is list
        return self._temporary(self._call(np.array, variable)) if is_list else variable

    def _as_tuple(self, variable: Any) -> Any:
        """A list that is written out in the call, as a tuple."""
        last: Any = self.body[-1] if self.body else None
        is_fresh = isinstance(last, ir.Assign) and last.target.name == variable.name
        if is_fresh and variable.is_temp and getattr(last.value, "op", "") == "build_list":
            return self._temporary(ir.Expr.build_tuple(self.body.pop().value.items, self.place))
        return variable

    def _is_plain(self, variable: Any) -> bool:
        return type(self.known.get(variable.name, Role.UNKNOWN)) in SCALARS

    def _define(self, target: Any, value: Any, spelled: str = "") -> None:
        """The target has a known value."""
        if is_constant(value):
            self.facts.append(digest(value) + type(value).__name__)
            self._set(target, ir.Global(spelled, frozen(value), self.place), value)
        else:
            self._note(target, value, spelled)
            if target.name not in self.known:
                raise self._obstacle(f"{spelled} cannot be compiled as a value")

    def _set(self, target: Any, expression: Any, known: Any, spelled: str = "") -> None:
        """Compiled code assigns the expression, and this is known of it."""
        self._emit(ir.Assign(expression, target, self.place))
        self._note(target, known, spelled)

    def _note(self, target: Any, value: Any, spelled: str = "") -> None:
        if target.name not in self.reassigned:
            self.known[target.name] = value
            if spelled and value is not Role.STATE and value is not Role.VARYING:
                self.left_out[target.name] = spelled

    def _call(self, function: Any, *arguments: Any, keywords: Any = ()) -> Any:
        callee = self._temporary(ir.Global(function.__name__, function, self.place))
        return ir.Expr.call(callee, list(arguments), keywords, self.place)

    def _temporary(self, value: Any, check: bool = True) -> Any:
        self.temporaries += 1
        target = self.scope.get_or_define(f"$added{self.temporaries}", self.place)
        (self._emit if check else self.body.append)(ir.Assign(value, target, self.place))
        return target

    def _emit(self, statement: Any) -> None:
        for variable in statement.list_vars():
            if variable.name in self.left_out:
                raise self._obstacle(f"{self.left_out[variable.name]} cannot be compiled")
        self.body.append(statement)

    def _obstacle(self, reason: str) -> Obstacle:
        return obstacle_at(self.place, reason)
