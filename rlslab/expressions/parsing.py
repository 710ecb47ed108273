"""Text → tree. Python's parser only finds the structure; nothing is evaluated as Python."""

import ast
import math
import re
from collections.abc import Collection
from difflib import get_close_matches

from rlslab.errors import InputError, suggest
from rlslab.expressions.tree import (
    FUNCTIONS,
    OVER_ROWS,
    Call,
    Expression,
    Name,
    Node,
    Number,
    Place,
    refusal,
)

MOST_CHARACTERS = 2000
MOST_DEPTH = 100
MOST_LAG = 1_000_000

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_WORD = r"[^\W\d]\w*"
_OPERAND = re.compile(rf"`[^`]+`|{_NUMBER}|{_WORD}")
_SIGN = re.compile(r"\*\*|[<>=!]=|[-+*/^<>(),]")
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Eq: "=="}
_SIGNS |= {ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_GRAMMAR = (
    "Use numbers, names, functions, + - * / ** and comparisons such as ==. "
    "Put a name with other signs between backticks."
)


def parse(
    text: str, known: Collection[str] | None, *, noun: str = "name", over_rows: bool = False
) -> Expression:
    """Read an expression of the `known` names; with None, of any names.

    A known name wins over arithmetic that is spelled alike, so `x^2` is a power only where
    nothing has that name. `noun` says in messages what the names are of.
    """
    if known is not None and text in known:
        return Expression(text, Name(text))
    return Expression(text, _Reader(text, known, noun, over_rows).tree())


class _Reader:
    """Python is given only the signs, with `_` for each name or number.

    So a name may be one of its keywords, or hold any character.
    """

    def __init__(
        self, text: str, known: Collection[str] | None, noun: str, over_rows: bool
    ) -> None:
        self.text, self.known, self.noun = text, known, noun
        self.functions = [*FUNCTIONS, *(OVER_ROWS if over_rows else ())]
        self.source = ""
        self.offsets: list[Place] = []
        """For each character of the source, the place of its token in the text."""
        self.unsettled: set[Place] = set()
        """Known names that can also be read as arithmetic, until they prove to be one operand."""

    def tree(self) -> Node:
        whole = (0, len(self.text))
        if len(self.text) > MOST_CHARACTERS:
            raise refusal(
                self.text, whole, f"it has over {MOST_CHARACTERS:,} characters. Shorten it."
            )
        self._scan()
        try:
            body = ast.parse(self.source, mode="eval").body
        except SyntaxError as error:
            offset = (error.offset or 0) - 1
            place = self.offsets[offset] if 0 <= offset < len(self.source) else (whole[1],) * 2
            reason = f"something is missing or out of place. {_GRAMMAR}"
            raise self._refusal(place, reason) from None
        except (RecursionError, MemoryError):
            raise refusal(self.text, whole, "it is nested too deeply. Simplify it.") from None
        tree = self._node(body, 0)
        if self.unsettled:
            place = min(self.unsettled)
            reason = f"this can be a {self.noun} or arithmetic. Put it between backticks for the "
            raise refusal(self.text, place, f"{reason}{self.noun}, or put spaces around its signs.")
        return tree

    def _scan(self) -> None:
        text, start = self.text, 0
        awkward = [name for name in self.known or () if name in text and _is_awkward(name)]
        awkward.sort(key=len, reverse=True)
        while start < len(text):
            if text[start].isspace():
                start += 1
                continue
            name = next((name for name in awkward if _stands_at(text, start, name)), "")
            if name and self._is_arithmetic(name):
                self.unsettled.add((start, start + len(name)))
                name = ""
            if name:
                token, stop = "_", start + len(name)
            elif found := _OPERAND.match(text, start):
                token, stop = "_", found.end()
            elif found := _SIGN.match(text, start):
                token, stop = found[0].replace("^", "**"), found.end()
            else:
                raise self._refusal((start, start + 1), f"this sign has no meaning. {_GRAMMAR}")
            self.source += f"{token} "
            self.offsets += [(start, stop)] * (len(token) + 1)
            start = stop

    def _is_arithmetic(self, name: str) -> bool:
        plain = [other for other in self.known or () if not _is_awkward(other)]
        try:
            parse(name, plain, over_rows="lag" in self.functions)
        except InputError:
            return False
        return True

    def _place(self, first: ast.expr, last: ast.expr) -> Place:
        return self.offsets[first.col_offset][0], self.offsets[(last.end_col_offset or 1) - 1][1]

    def _node(self, node: ast.expr, depth: int) -> Node:
        start, stop = place = self._place(node, node)
        word = self.text[start:stop]
        if depth > MOST_DEPTH:
            raise refusal(
                self.text, place, f"it is over {MOST_DEPTH} operations deep. Simplify it."
            )
        if place in self.unsettled:
            self.unsettled = {at for at in self.unsettled if not start <= at[0] < at[1] <= stop}
            return Name(word)

        def call(function: str, *arguments: ast.expr) -> Call:
            return Call(function, tuple(self._node(one, depth + 1) for one in arguments), place)

        match node:
            case ast.Name():
                return self._operand(word, place)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._node(operand, depth + 1)
            case ast.UnaryOp(ast.USub(), operand):
                return call("negative", operand)
            case ast.BinOp(left, sign, right):
                return call(_SIGNS[type(sign)], left, right)
            case ast.Compare(left, signs, rights) if len(signs) <= 2:
                pairs = zip(signs, [left, *rights], rights, strict=False)
                links = tuple(call(_SIGNS[type(sign)], a, b) for sign, a, b in pairs)
                return Call("and", links, place) if len(links) > 1 else links[0]
            case ast.Call(ast.Name() as function, arguments, []):
                name = self._function(self._place(function, function))
                return self._checked(call(name, *arguments), depth)
        raise self._refusal(place, f"this has no meaning. {_GRAMMAR}")

    def _operand(self, word: str, place: Place) -> Number | Name:
        if re.fullmatch(_NUMBER, word):
            if math.isinf(float(word)):
                raise refusal(self.text, place, "this number is too large. Keep it below 1e308.")
            return Number(float(word))
        if self.known is not None and word in self.known:
            return Name(word)
        if word == "pi":
            return Number(math.pi)
        name = word.strip("`")
        if self.known is not None and name not in self.known:
            raise self._refusal(
                place, f"there is no {self.noun} '{name}'. {suggest(name, self.known)}"
            )
        return Name(name)

    def _function(self, place: Place) -> str:
        name = self.text[slice(*place)]
        if name in OVER_ROWS and name not in self.functions:
            raise refusal(
                self.text, place, f"{name}() is only for the terms of a model, in x or u."
            )
        if name not in self.functions:
            raise self._refusal(
                place, f"there is no function '{name}'. {suggest(name, self.functions)}"
            )
        return name

    def _checked(self, call: Call, depth: int) -> Call:
        """With two arguments for `min`, `max` and `lag`, and one for the others."""
        name, place = call.function, call.place
        match name, call.arguments:
            case "min" | "max", (first, second, *others):
                # As a balanced tree, so that many arguments add little depth.
                pairs = [first, second, *others]
                while len(pairs) > 2:
                    pairs = [*pairs[2:], Call(name, tuple(pairs[:2]), place)]
                return Call(name, tuple(pairs), place)
            case "min" | "max", _:
                usage = f"{name}() takes two or more values, as in {name}(a, 0)."
            case "lag", (argument,):
                return Call(name, (argument, Number(1.0)), place)
            case "lag", (_, Number(rows)) if rows.is_integer() and 1 <= rows <= MOST_LAG:
                return call
            case "lag", _:
                usage = f"lag() takes a value and 1 to {MOST_LAG:,} whole rows, as in lag(y, 7)."
            case "C", (Name(),) if depth == 0:
                return call
            case "C", _:
                usage = "C() takes one column, and is an entry of its own, as in C(shift)."
            case _, (_,):
                return call
            case _:
                usage = f"{name}() takes one value."
        raise refusal(self.text, place, usage)

    def _refusal(self, place: Place, reason: str) -> InputError:
        """The whole text may be a misspelt name, such as `Temp (F)`, and no expression at all."""
        near = get_close_matches(self.text, list(filter(_is_awkward, self.known or ())), 1, 0.75)
        if near and near[0] not in self.text:
            reason = (
                f"there is no {self.noun} '{self.text}'. {suggest(self.text, self.known or ())}"
            )
            place = (0, len(self.text))
        return refusal(self.text, place, reason)


def _is_awkward(name: str) -> bool:
    """Within an expression, a name such as `7` or `-` is read as a name only between backticks."""
    has_letter = any(sign.isalpha() for sign in name)
    return has_letter and not re.fullmatch(f"{_WORD}|{_NUMBER}", name)


def _stands_at(text: str, start: int, name: str) -> bool:
    """As a whole: `a-b` does not stand in `a-bc`, nor `x^2` in `x^2.5`."""
    around_end = text[start + len(name) - 1 :][:2]
    return text.startswith(name, start) and not re.fullmatch(r"\w[\w.]", around_end)
