"""Numbers, names, comments and expressions, as C spells them."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from rlslab.errors import InputError
from rlslab.expressions import OVER_ROWS, Call, Name, Node, Number

_LONGEST_WORD = 20
_MOST_MULTIPLIED = 16
_OPERATORS = ("+", "-", "*")
# C's own would turn a missing value into a number, so the source defines these.
_FUNCTIONS = {
    "<": "is_less",
    "<=": "is_at_most",
    ">": "is_greater",
    ">=": "is_at_least",
    "==": "is_equal",
    "!=": "is_unequal",
    "and": "both",
    "/": "quotient",
    "**": "power",
    "min": "smaller",
    "max": "larger",
    "sign": "sign_of",
    "abs": "magnitude",
}


class OutOfRange(InputError):
    """A number that the precision cannot hold."""


@dataclass(frozen=True)
class Precision:
    real: str
    suffix: str
    dtype: type[np.floating]
    unknown: float
    """The variance that stands for an infinite one, where the regressors are about 1."""
    negligible: float
    """What rounding may leave of a regressor that is a combination of others."""
    largest_variance: float
    largest_scaled: float
    """Of a row's sum of squares. Its product with the largest variance does not overflow."""
    largest_unscaled: float

    def number(self, value: float) -> str:
        limits = np.finfo(self.dtype)
        if not abs(value) <= float(limits.max):
            raise OutOfRange(
                f"The model needs the number {value:.3g}, which a {self.real} cannot hold. Use "
                "precision=double, or fit the columns in other units."
            )
        return f"{self.dtype(value if abs(value) >= float(limits.tiny) else 0)!s}{self.suffix}"

    def inverse(self, value: float) -> str:
        """Both it and the value must be in range."""
        self.number(value)
        return self.number(1 / value)

    def sum(self, terms: Iterable[tuple[float, str]]) -> str:
        """Of multiples of these texts. An empty one stands for 1."""
        text = ""
        for weight, factor in (term for term in terms if term[0]):
            size = self.number(abs(weight))
            part = size if not factor else factor if abs(weight) == 1 else f"({size} * {factor})"
            text += f" {'-' if weight < 0 else '+'} {part}"
        return bare(text[3:] if text[:2] == " +" else f"-{text[3:]}") if text else self.number(0)


PRECISIONS = {
    "single": Precision("float", "f", np.float32, 1e12, 1e-3, 1e14, 1e20, 1e30),
    "double": Precision("double", "", np.float64, 1e16, 1e-8, 1e100, 1e100, 1e100),
}


def bare(text: str) -> str:
    """Without parentheses around the whole."""
    depths = np.cumsum([(sign == "(") - (sign == ")") for sign in text])
    return text[1:-1] if text[0] == "(" and depths[:-1].all() else text


def comment(text: str) -> str:
    """One line that cannot end a comment, begin one, or join the next line."""
    shown = "".join(sign if sign.isprintable() and sign != "\\" else " " for sign in text)
    return re.sub(r"\*(?=/)|/(?=[*/])|\?(?=\?)", r"\g<0> ", shown)


class Words:
    """Gives each text a word of its own: ASCII in lower case, which begins with a letter."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, text: str) -> str:
        plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
        stem = "_".join(re.findall("[a-z0-9]+", plain))[:_LONGEST_WORD].rstrip("_")
        word = stem = stem if stem[:1].isalpha() else f"x{stem}"
        count = 1
        while word in self._taken:
            count += 1
            word = f"{stem}_{count}"
        self._taken.add(word)
        return word


class Expressions:
    """Turns trees into C, and notes which functions that takes."""

    def __init__(self, precision: Precision) -> None:
        self.precision = precision
        self.functions: set[str] = set()

    def call(self, function: str, *arguments: str) -> str:
        self.functions.add(function)
        return f"{function}({', '.join(map(bare, arguments))})"

    def of(self, node: Node, outer: Callable[[Name | Call], str]) -> str:
        """`outer` spells the names, and the calls that look at other rows."""
        if isinstance(node, Number):
            return self.precision.number(node.value)
        if isinstance(node, Name) or node.function in OVER_ROWS:
            return outer(node)
        arguments = [self.of(one, outer) for one in node.arguments]
        match node:
            case Call("negative"):
                return f"(-{arguments[0]})"
            case Call("**", (_, Number(n))) if n.is_integer() and 1 <= n <= _MOST_MULTIPLIED:
                return self.call("whole_power", arguments[0], str(int(n)))
            case Call("/", (_, Number(n))) if n:
                return f"({' / '.join(arguments)})"
            case Call(sign) if sign in _OPERATORS:
                return f"({f' {sign} '.join(arguments)})"
            case Call(function) if function in _FUNCTIONS:
                return self.call(_FUNCTIONS[function], *arguments)
        self.functions.add("math.h")
        argument = self.call("finite_or_missing", *arguments)
        return f"{node.function}{self.precision.suffix}({argument})"


def power_of_two(value: float) -> float:
    """The nearest, by which scaling is exact; 1 for a value that gives no scale."""
    return 2.0 ** round(math.log2(value)) if 0 < value < math.inf else 1.0
