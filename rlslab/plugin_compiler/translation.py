"""Rewriting a plugin's functions into ones that Numba compiles, and that then do the same.

Whatever is known beforehand is looked up: modules, globals, settings, methods. Branches on it are
decided, so code that this estimator never reaches is not in the way. What is known but is no
number, such as `print`, is left out, and any use of it is an obstacle.
"""

import operator
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np
from numba.core import ir

from rlslab.plugin_compiler import operations, reading, vocabulary
from rlslab.plugin_compiler.obstacle import HandOver, Obstacle, obstacle_at, place_of
from rlslab.plugin_compiler.reading import Fixed, Method, Role, Super, bound
from rlslab.plugin_compiler.state import conform
from rlslab.plugin_compiler.writer import Writer, frozen, is_constant

_TESTS = {operator.eq, operator.ne, operator.is_, operator.is_not, operator.contains}


@dataclass(eq=False)
class Routine:
    """A function with rewritten statements. Those that call another one name its `Routine`."""

    function: FunctionType
    form: Any
    blocks: dict[int, list[Any]]


class Translation:
    """An estimator's `step` and `skip`, and all that they call."""

    def __init__(self, estimator: Any, fields: frozenset[str], given: Iterable[str]) -> None:
        self.estimator, self.fields = estimator, fields
        self.values: dict[str, Any] = {}
        """What the routines read of `self`. They get it as a tuple in this order."""
        self.facts: list[Any] = []
        """All that decides the code: each function's own, and what was looked up for it."""
        self.assigned: dict[str, Any] = {}
        """For each field that is set, the last place that does so."""
        self.tested: dict[str, Any] = {}
        """The fields whose presence the code asks about, each with a place that does."""
        self._routines: dict[Any, Routine] = {}
        self._under_way: set[FunctionType] = set()
        self.hooks = {"step": self._hook("step", given), "skip": self._hook("skip", ())}
        self.function = self.hooks["step"][0].function

    def place_of(self, field: str) -> Any:
        """Where it is set, or else where `step` begins."""
        return self.assigned.get(field, place_of(self.function))

    def _hook(self, name: str, given: Iterable[str]) -> tuple[Routine, list[str | None]]:
        """The routine, and what to pass for each parameter: "own", "state", a keyword or None."""
        method = reading.own_attribute(self.estimator, name, None)
        if not isinstance(method, Method):
            raise Obstacle(f"{name} is not an ordinary method")
        passed = bound(method.function, ["own", "state"], {key: key for key in given})
        fixed = {"own": Role.SELF, "state": Role.STATE}
        roles = {
            k: v if isinstance(v, Fixed) else fixed.get(v, Role.VARYING) for k, v in passed.items()
        }
        arguments = [None if isinstance(v, Fixed) else v for v in passed.values()]
        self.facts.append(arguments)
        return self.routine(method.function, roles), arguments

    def routine(self, function: FunctionType, roles: dict[str, Role | Fixed]) -> Routine:
        """`roles` says what is known of its parameters."""
        key = (function, tuple(roles.items()))
        if function in self._under_way:
            raise obstacle_at(place_of(function), "a recursive function cannot be compiled")
        self._under_way.add(function)
        reassigned: set[str] = set()
        while key not in self._routines:
            with suppress(_Reassigned):
                self._routines[key] = _Rewriter(self, function, roles, reassigned).routine()
        self._under_way.remove(function)
        self.facts.append(list(self._routines).index(key))
        return self._routines[key]


def translate(estimator: Any, fields: frozenset[str], given: Collection[str]) -> Translation:
    """`fields` are those that `start` gives the state, and `given` the keywords of `step`."""
    while True:
        translation = Translation(estimator, fields, given)
        # Compiled code gets a state only once that has all the fields which are ever set.
        if not (more := translation.tested.keys() & translation.assigned.keys() - fields):
            return translation
        fields |= more


def _refuse_unset(blocks: dict[int, list[Any]]) -> None:
    """Compiled code would read a variable without a value as 0, where Python raises an error."""
    certain: dict[int, set[str]] = {min(blocks): set()}
    waiting = list(certain)
    while waiting:
        names = set(certain[label := waiting.pop()])
        for statement in blocks[label]:
            target = statement.target if isinstance(statement, ir.Assign) else None
            uses = statement.list_vars()
            if target is not None:
                uses.remove(target)
            for variable in uses:
                if variable.name not in names:
                    name = variable.unversioned_name
                    raise obstacle_at(statement.loc, f"{name} may have no value yet")
            if target is not None:
                names.add(target.name)
        for following in blocks[label][-1].get_targets():
            if following not in certain or not certain[following] <= names:
                certain[following] = certain.get(following, names) & names
                waiting.append(following)


class _Reassigned(Exception):
    """A variable that was taken as known gets a second value, so the rewriting starts again."""


class _Rewriter(Writer):
    """Goes once through the statements of a function that can be reached."""

    def __init__(
        self,
        whole: Translation,
        function: FunctionType,
        roles: dict[str, Role | Fixed],
        reassigned: set[str],
    ) -> None:
        self.whole, self.function, self.roles = whole, function, roles
        self.source = reading.read(function, function.__code__)
        self.form = self.source.form
        self.assigned: set[str] = set()
        self.receiver: Any = None
        scope = self.form.blocks[min(self.form.blocks)].scope
        super().__init__(scope, place_of(function), reassigned, whole.facts)

    def routine(self) -> Routine:
        self.facts += [self.source.digest, [*self.roles]]
        blocks, waiting = {}, [min(self.form.blocks)]
        while waiting:
            label = waiting.pop()
            if label not in blocks:
                blocks[label] = self._block(self.form.blocks[label])
                waiting += blocks[label][-1].get_targets()
        _refuse_unset(blocks)
        return Routine(self.function, self.form, blocks)

    def _block(self, block: Any) -> list[Any]:
        if isinstance(block.terminator, ir.Raise):
            return [ir.StaticRaise(HandOver, (), block.terminator.loc)]
        self.body = []
        for statement in block.body:
            self.place = statement.loc
            try:
                self._statement(statement)
            except (Obstacle, _Reassigned):
                raise
            except Exception as error:
                # A lookup has failed. If the line is ever reached, Python raises that error.
                raise self._obstacle(f"{type(error).__name__}: {error}") from None
        return self.body

    def _statement(self, statement: Any) -> None:
        match statement:
            case ir.Assign():
                if (name := statement.target.name) in self.assigned:
                    self.reassigned.add(name)
                    if name in self.known:
                        raise _Reassigned
                self.assigned.add(name)
                self._assign(statement.target, statement.value)
            case ir.Branch() if statement.cond.name in self.known:
                taken = statement.truebr if self.known[statement.cond.name] else statement.falsebr
                self.body.append(ir.Jump(taken, self.place))
            case ir.SetAttr():
                if statement.target.name in self.left_out:
                    what = f"{self.left_out[statement.target.name]}.{statement.attr}"
                    raise self._obstacle(f"it sets {what}; keep all that changes in the state")
                self.whole.assigned[statement.attr] = self.place
                field = self._temporary(ir.Const(statement.attr, self.place))
                value = self._temporary(
                    self._call(conform, statement.target, field, statement.value)
                )
                self._emit(ir.SetAttr(statement.target, statement.attr, value, self.place))
            case ir.SetItem():
                if self.known.get(statement.target.name, Role.VARYING) is not Role.VARYING:
                    raise self._obstacle("it changes something that is not part of the state")
                index = self._as_array(statement.index)
                self._emit(ir.SetItem(statement.target, index, statement.value, self.place))
            case ir.Branch() | ir.Jump() | ir.Return():
                self._emit(statement)
            case _:
                raise self._obstacle("this kind of statement cannot be compiled")

    def _assign(self, target: Any, value: Any) -> None:
        match value:
            case ir.Arg() if isinstance(fixed := self.roles.get(value.name), Fixed):
                self._define(target, fixed.value, value.name)
            case ir.Arg() if value.name in self.roles:
                self.facts.append(str(self.roles[value.name]))
                self._set(target, value, self.roles[value.name], value.name)
                self.receiver = target if self.roles[value.name] is Role.SELF else self.receiver
            case ir.Global() if value.name in self.source.global_names:
                self._define(target, reading.global_value(self.function, value.name), value.name)
            case ir.Global() if value.name == "mark_try_block":
                raise self._obstacle("what stands within try or with cannot be compiled")
            case ir.Const() | ir.Global():
                self._set(target, value, value.value)
            case ir.FreeVar():
                self._define(target, reading.enclosed_value(self.function, value.name), value.name)
            case ir.Var() if value.name in self.left_out:
                self._define(target, self.known[value.name], self.left_out[value.name])
            case ir.Var() if value.name in self.known:
                self._set(target, value, self.known[value.name])
            case ir.Expr(op="make_function"):
                raise self._obstacle("a local function is compiled only where it is called by name")
            case ir.Expr(op="build_map" | "build_set"):
                raise self._obstacle("a dictionary or a set cannot be made in a compiled step")
            case ir.Expr() if rewrite := getattr(self, f"_on_{value.op}", None):
                if (result := rewrite(target, value)) is not None:
                    self._emit(ir.Assign(result, target, self.place))
            case _:
                self._emit(ir.Assign(value, target, self.place))

    # One method for each kind of expression. It returns the one to use, or defines the target.

    def _on_getattr(self, target: Any, expression: Any) -> Any:
        variable, name = expression.value, expression.attr
        holder = self.known.get(variable.name)
        spelled = f"{self.left_out.get(variable.name, variable.name)}.{name}"
        if holder is Role.SELF or isinstance(holder, Super):
            after = None if holder is Role.SELF else holder.owner
            found = reading.own_attribute(self.whole.estimator, name, self.receiver, after)
            if isinstance(found, property):
                return self._call_function(found.fget, spelled, [self.receiver], [])
            if type(found) not in (bool, list, tuple, str, type(None)) and is_constant(found):
                return self._varying(target, name, found)
            return self._define(target, found, spelled)
        if variable.name in self.left_out:
            return self._define(target, reading.attribute(holder, name), spelled)
        if type(holder) is list:
            raise self._obstacle(f"it calls {name} on a list that is not part of the state")
        if holder is not Role.STATE and name in vocabulary.METHODS:
            # The variable may get another value before the call.
            method = Method(vocabulary.METHODS[name], self._temporary(variable))
            return self._define(target, method, f".{name}")
        return expression

    def _on_getitem(self, target: Any, expression: Any) -> Any:
        holder, key = (self.known.get(v.name) for v in (expression.value, expression.index))
        if type(holder) is dict and isinstance(key, str | int) and key in holder:
            return self._define(target, holder[key], repr(key))
        if holder is np.r_:
            return self._call(operations.hstack, expression.index)
        return ir.Expr.getitem(expression.value, self._as_array(expression.index), self.place)

    def _on_build_tuple(self, target: Any, expression: Any) -> Any:
        items = [self.known.get(item.name, Role.UNKNOWN) for item in expression.items]
        if all(isinstance(item, str) for item in items):
            self._note(target, tuple(items))
        return expression

    def _on_unary(self, target: Any, expression: Any) -> Any:
        if expression.fn is operator.not_ and self._is_plain(expression.value):
            return self._define(target, not self.known[expression.value.name])
        return expression

    def _on_binop(self, target: Any, expression: Any) -> Any:
        operation, left, right = expression.fn, expression.lhs, expression.rhs
        if operation in _TESTS and left.name in self.known and right.name in self.known:
            a, b = self.known[left.name], self.known[right.name]
            has_none, has_unknown = (a is value or b is value for value in (None, Role.UNKNOWN))
            if operation in (operator.is_, operator.is_not) and has_none and not has_unknown:
                return self._define(target, operation(a, b))
            is_container = operation is operator.contains and type(a) in (dict, tuple, list)
            if self._is_plain(right) and (is_container or self._is_plain(left)):
                return self._define(target, bool(operation(a, b)))
        return self._arithmetic(operation, left, right)

    def _on_inplace_binop(self, target: Any, expression: Any) -> Any:
        left = expression.lhs
        result = self._temporary(self._arithmetic(expression.immutable_fn, left, expression.rhs))
        return self._call(operations.overwrite, left, result)

    def _on_call(self, target: Any, call: Any) -> Any:
        arguments = [self._as_dtype(argument) for argument in call.args]
        keywords = [(name, self._as_dtype(argument)) for name, argument in call.kws]
        callee = self.known.get(call.func.name)
        given = [self.known.get(argument.name) for argument in arguments]
        if callee is bool and len(given) == 1 and self._is_plain(arguments[0]):
            return self._define(target, bool(given[0]))
        if call.vararg or call.varkwarg:
            raise self._obstacle("a call with * or ** cannot be compiled")
        if call.func.name not in self.left_out and vocabulary.stand_in(callee) is None:
            return ir.Expr.call(call.func, arguments, keywords, self.place)
        if callee is pow and len(arguments) == 2:
            return self._arithmetic(operator.pow, *arguments)
        if callee is super and self.receiver is not None:
            owner: Any = given[0] if given else reading.enclosed_value(self.function, "__class__")
            return self._define(target, Super(owner), "super()")
        if (callee is hasattr or callee is getattr) and given[0] is Role.STATE:
            return self._ask_for_field(target, callee, arguments)
        if isinstance(callee, Method):
            callee, arguments = callee.function, [callee.receiver, *arguments]
        spelled = self.left_out.get(call.func.name, "")
        if vocabulary.stand_in(callee) is None:
            return self._call_function(callee, spelled, arguments, keywords)
        return self._call_library(callee, arguments, keywords)

    # Pieces of those.

    def _call_function(self, callee: Any, spelled: str, arguments: list[Any], keywords: Any) -> Any:
        function = reading.python_function(callee)
        if function is None:
            raise self._obstacle(f"{spelled} cannot be compiled")
        roles: dict[str, Role | Fixed] = {}
        passed = []
        for name, variable in bound(function, arguments, dict(keywords)).items():
            role = variable if isinstance(variable, Fixed) else self._role_of(variable)
            if role is not None:
                roles[name] = role
            if isinstance(role, Fixed):
                variable = self._temporary(ir.Const(None, self.place))
            elif role is Role.SELF:
                variable = self._temporary(self.receiver, check=False)
            passed.append(variable)
        routine = ir.Global(function.__name__, self.whole.routine(function, roles), self.place)
        return ir.Expr.call(self._temporary(routine), passed, (), self.place)

    def _role_of(self, variable: Any) -> Role | Fixed | None:
        """A number is passed as usual, so that one routine serves for all."""
        known = self.known.get(variable.name, 0.0)
        if type(known) in (int, float, Method, Super) or known is Role.UNKNOWN:
            return None
        return known if isinstance(known, Role) else Fixed(known)

    def _ask_for_field(self, target: Any, callee: Any, arguments: list[Any]) -> Any:
        name = self.known.get(arguments[1].name)
        if not isinstance(name, str):
            raise self._obstacle("the name of a field must be written out")
        self.whole.tested[name], is_present = self.place, name in self.whole.fields
        if callee is hasattr:
            return self._define(target, is_present)
        self.facts.append(is_present)
        is_read = is_present or len(arguments) == 2
        return ir.Expr.getattr(arguments[0], name, self.place) if is_read else arguments[2]

    def _call_library(self, callee: Any, arguments: list[Any], keywords: Any) -> Any:
        has_out = isinstance(callee, np.ufunc) and len(arguments) > callee.nin
        if has_out or "out" in dict(keywords):
            raise self._obstacle("a call with an array for its output cannot be compiled")
        if callee in vocabulary.TAKE_SEQUENCES and arguments:
            arguments[0] = self._as_tuple(arguments[0])
        elif getattr(callee, "__module__", "") != "builtins":
            arguments = [self._as_array(argument) for argument in arguments]
        self.facts.append((getattr(callee, "__module__", ""), callee.__name__))
        return self._call(vocabulary.stand_in(callee), *arguments, keywords=keywords)

    def _arithmetic(self, operation: Any, left: Any, right: Any) -> Any:
        if type(self.known.get(left.name)) in (list, tuple):
            left = self._temporary(self._call(operations.beside, left, right))
        elif type(self.known.get(right.name)) in (list, tuple):
            right = self._temporary(self._call(operations.beside, right, left))
        if operation is operator.matmul:
            return self._call(operations.matmul, left, right)
        return ir.Expr.binop(operation, left, right, self.place)

    def _varying(self, target: Any, name: str, value: Any) -> Any:
        self.whole.values.setdefault(name, frozen(value))
        position = list(self.whole.values).index(name)
        self.facts.append(position)
        self._note(target, Role.VARYING)
        values = self._temporary(self.receiver, check=False)
        return ir.Expr.static_getitem(values, position, None, self.place)
