"""An expression as a tree, with its value, its gradient and its linear constraints."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from rlslab.errors import InputError
from rlslab.text import number, shortened

Place = tuple[int, int]
"""Where a part of the text starts and stops."""


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Call:
    """Of a key of `OPERATIONS`, or of one of `OVER_ROWS`."""

    function: str
    arguments: tuple["Node", ...]
    place: Place = field(default=(0, 0), compare=False)


Node = Number | Name | Call


class Operation(NamedTuple):
    value: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]]
    """By each argument. It is given the value, and then the arguments."""
    takes_complex: bool = True


def _flat(function: Callable[..., Any]) -> Operation:
    return Operation(lambda *values: function(*values) * 1.0, lambda *_: (0.0, 0.0), False)


def _power_slopes(value: Any, base: Any, power: Any) -> tuple[Any, Any]:
    by_base = np.where(power == 0, 0.0, power * base ** (power - 1))
    return by_base, np.where(value == 0, 0.0, value * np.log(base))


FUNCTIONS = {
    # For a complex number, the change is the real part of this slope times the step.
    "abs": Operation(np.abs, lambda v, a: (np.conj(np.sign(a)),)),
    "sign": _flat(np.sign),
    "sqrt": Operation(np.sqrt, lambda v, a: (0.5 / v,)),
    "exp": Operation(np.exp, lambda v, a: (v,)),
    "log": Operation(np.log, lambda v, a: (1 / a,)),
    "sin": Operation(np.sin, lambda v, a: (np.cos(a),)),
    "cos": Operation(np.cos, lambda v, a: (-np.sin(a),)),
    "tanh": Operation(np.tanh, lambda v, a: (np.cosh(a) ** -2,)),
    "min": Operation(np.minimum, lambda v, a, b: (a <= b, a > b), False),
    "max": Operation(np.maximum, lambda v, a, b: (a >= b, a < b), False),
}
OPERATIONS = FUNCTIONS | {
    "+": Operation(np.add, lambda v, a, b: (1.0, 1.0)),
    "-": Operation(np.subtract, lambda v, a, b: (1.0, -1.0)),
    "*": Operation(np.multiply, lambda v, a, b: (b, a)),
    "/": Operation(np.divide, lambda v, a, b: (1 / b, -v / b)),
    "**": Operation(np.power, _power_slopes),
    "negative": Operation(np.negative, lambda v, a: (-1.0,)),
    "<": _flat(np.less),
    "<=": _flat(np.less_equal),
    ">": _flat(np.greater),
    ">=": _flat(np.greater_equal),
    "==": _flat(np.equal),
    "!=": _flat(np.not_equal),
    "and": _flat(np.logical_and),  # It joins the links of `0 <= a <= 1`.
}
OVER_ROWS = ("lag", "diff", "cumsum", "C")
"""They depend on other rows, so the caller keeps their state and gives their values."""

RowHook = Callable[[Call, Callable[[Node], np.ndarray]], np.ndarray]
"""Gives the value of a call of `OVER_ROWS`. Its second argument evaluates the call's arguments."""


class Fault(NamedTuple):
    """The first row in which finite numbers gave no finite result."""

    row: int
    cause: str
    """Such as "log(-2.00) is not a finite number"."""


class Evaluated(NamedTuple):
    values: np.ndarray
    fault: Fault | None


class Constraint(NamedTuple):
    """low ≤ coefficients · θ ≤ high. One limit is infinite, or else they are equal."""

    coefficients: np.ndarray
    low: float
    high: float


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Node

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those that it uses, each once."""
        return tuple(dict.fromkeys(n.name for n in walk(self.tree) if isinstance(n, Name)))

    def evaluate(
        self, values: Mapping[str, Any], over_rows: RowHook | None = None, since: int = 0
    ) -> Evaluated:
        """NaN where a value is missing or a result is not finite. Equal calls are made once.

        A fault is looked for from row `since` on.
        """
        faults: list[Fault] = []
        done: dict[Call, np.ndarray] = {}

        def value_of(node: Node) -> np.ndarray:
            if not isinstance(node, Call):
                return _leaf(node, values)
            if node not in done and over_rows and node.function in OVER_ROWS:
                done[node] = over_rows(node, value_of)
            elif node not in done:
                arguments = [value_of(argument) for argument in node.arguments]
                done[node] = self._apply(node, arguments)
                faults.extend(_first_fault(node.function, arguments, done[node], since))
            return done[node]

        result = value_of(self.tree)
        return Evaluated(result, min(faults, key=lambda fault: fault.row, default=None))

    def with_gradient(
        self, values: Mapping[str, Any], by: Sequence[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value, and its exact derivatives by the names in `by` along one more axis."""

        def forward(node: Node) -> tuple[np.ndarray, dict[str, Any]]:
            if not isinstance(node, Call):
                return _leaf(node, values), {node.name: 1.0} if isinstance(node, Name) else {}
            arguments, gradients = zip(*map(forward, node.arguments), strict=True)
            value, total = self._apply(node, arguments), dict[str, Any]()
            slopes = OPERATIONS[node.function].slopes(value, *arguments)
            for slope, gradient in zip(slopes, gradients, strict=False):
                for name, inner in gradient.items():
                    # A branch that `max` leaves out has no say, even where its slope is infinite.
                    is_cut = (slope == 0) | (inner == 0)
                    total[name] = total.get(name, 0.0) + np.where(is_cut, 0.0, slope * inner)
            return value, total

        with np.errstate(all="ignore"):
            value, total = forward(self.tree)
        shape = np.broadcast_shapes(value.shape, *(np.shape(values[name]) for name in by))
        gradient = np.zeros((*shape, len(by)), np.result_type(value, *total.values()))
        for column, name in enumerate(by):
            gradient[..., column] = np.where(np.isnan(value), np.nan, total.get(name, 0.0))
        return np.broadcast_to(value, shape), gradient

    def is_linear_in(self, name: str) -> bool:
        """With fixed coefficients: its values are only added up, and multiplied by numbers."""
        calls = (node for node in walk(self.tree) if isinstance(node, Call))
        own = (call for call in calls if Name(name) in walk(call))
        return all(call.function in OVER_ROWS or _is_linear(call) for call in own)

    def constraints(self, names: Sequence[str]) -> list[Constraint]:
        """One for each comparison, with the coefficients in the order of `names`."""
        return [self._constraint(link, names) for link in _links(self.tree)]

    def _constraint(self, link: Node, names: Sequence[str]) -> Constraint:
        whole = (0, len(self.text))
        if not isinstance(link, Call) or link.function not in ("<=", ">=", "=="):
            raise refusal(
                self.text, whole, "a constraint compares with <=, >= or ==, as in a + b <= 1."
            )
        difference = Call("-", link.arguments, link.place)
        for call in walk(difference):
            if isinstance(call, Call) and not _is_linear(call):
                reason = "this is not linear. Only add parameters, and multiply them by numbers."
                raise refusal(self.text, call.place, reason)
        at_zero = dict.fromkeys(names, 0.0)
        offset, slopes = Expression(self.text, difference).with_gradient(at_zero, names)
        if not np.isfinite(slopes).all() or not slopes.any():
            reason = "a constraint needs finite numbers, and a parameter that does not cancel."
            raise refusal(self.text, link.place, reason)
        limit = 0.0 - float(offset)
        low = -math.inf if link.function == "<=" else limit
        return Constraint(slopes, low, math.inf if link.function == ">=" else limit)

    def _apply(self, call: Call, arguments: Sequence[np.ndarray]) -> np.ndarray:
        operation = OPERATIONS[call.function]
        if not operation.takes_complex and any(map(np.iscomplexobj, arguments)):
            raise refusal(
                self.text, call.place, "this needs real numbers. Take abs() of complex ones."
            )
        with np.errstate(all="ignore"):
            value = operation.value(*arguments)
        is_missing = reduce(np.logical_or, map(np.isnan, arguments))
        return np.where(np.isfinite(value) & ~is_missing, value, np.nan)


def walk(node: Node) -> Iterator[Node]:
    """Every node from left to right, each call after its arguments."""
    for argument in node.arguments if isinstance(node, Call) else ():
        yield from walk(argument)
    yield node


def _leaf(node: Number | Name, values: Mapping[str, Any]) -> np.ndarray:
    value = np.asarray(node.value if isinstance(node, Number) else values[node.name])
    return value.astype(complex if np.iscomplexobj(value) else float, copy=False)


def _first_fault(
    function: str, arguments: Sequence[np.ndarray], value: np.ndarray, since: int
) -> Iterator[Fault]:
    is_new = np.isnan(value) & ~reduce(np.logical_or, map(np.isnan, arguments))
    if value.ndim:
        is_new[:since] = False
    if is_new.any():
        at = np.unravel_index(np.argmax(is_new), value.shape)
        shown = [number(np.broadcast_to(one, value.shape)[at].item()) for one in arguments]
        is_operator = len(shown) == 2 and function not in FUNCTIONS
        call = f" {function} ".join(shown) if is_operator else f"{function}({', '.join(shown)})"
        yield Fault(int(at[0]) if at else since, f"{call} is not a finite number")


def _links(node: Node) -> list[Node]:
    if isinstance(node, Call) and node.function == "and":
        return [link for argument in node.arguments for link in _links(argument)]
    return [node]


def _is_linear(call: Call) -> bool:
    """If its arguments are."""
    varies = [any(map(_varies, walk(argument))) for argument in call.arguments]
    if call.function == "*":
        return not all(varies)
    if call.function == "/":
        return not varies[1]
    return call.function in ("+", "-", "negative") or not any(varies)


def _varies(node: Node) -> bool:
    return node.function in OVER_ROWS if isinstance(node, Call) else isinstance(node, Name)


def refusal(text: str, place: Place, reason: str) -> InputError:
    """With the place marked, on one line."""
    start, stop = place
    before, part, after = text[:start], text[start:stop], text[stop:]
    marked = shortened(f"{before[-60:]}»{shortened(part, 80)}«{after[:60]}", 240)
    return InputError(f"In '{marked}', at character {start + 1}: {reason}")
