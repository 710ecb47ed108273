"""Why a plugin's step is not compiled, and where."""

import linecache
import re
from pathlib import Path
from types import FunctionType
from typing import Any

from numba.core import ir
from numba.core.errors import TypingError

_OUR_REASON = re.compile(r"⟦(.*?)⟧")
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")


class Obstacle(Exception):
    """Its text names the line in the way, and the reason."""


class HandOver(Exception):
    """Raised by compiled code for a step that Python is to take."""


def place_of(function: FunctionType) -> Any:
    return ir.Loc(function.__code__.co_filename, function.__code__.co_firstlineno)


def obstacle_at(place: Any, reason: str) -> Obstacle:
    """`place` has a `filename` and a `line`."""
    source = linecache.getline(place.filename, place.line).strip()
    quoted = f", `{source}`" if source else ""
    return Obstacle(f"{Path(place.filename).name}, line {place.line}{quoted}: {reason}")


def obstacle_in(function: FunctionType, error: Exception) -> Obstacle:
    """For an error of the compiler, at the line of the function that it names."""
    place, own = getattr(error, "loc", None), place_of(function)
    if place is None:
        line = re.search(r"\bline (\d+)", str(error))
        place = own.with_lineno(int(line[1])) if line else own
    return obstacle_at(place if place.filename == own.filename else own, reason_of(error))


def refusal(reason: str, place: Any = None) -> Exception:
    """For typing rules to raise. The marks let `reason_of` find it within Numba's long report."""
    return TypingError(f"⟦{reason}⟧", place)


def reason_of(error: BaseException) -> str:
    """One line for an error of the compiler."""
    text = _COLOUR.sub("", str(error))
    if ours := _OUR_REASON.search(text):
        return ours[1]
    if "yield in a closure" in text:
        return "a generator cannot be compiled; put it in square brackets, to make it a list"
    if field := re.search(r"Unknown attribute '(\w+)' of type [\w.]*State\(", text):
        return f"let start give state.{field[1]} a value"
    if call := re.search(r"^ *>>> (\w+\(.*\))$", text, re.MULTILINE):
        return f"Numba has no {call[1]}"
    lines = (line.strip() for line in text.splitlines() if not line.startswith("Failed in"))
    first = next(filter(None, lines), type(error).__name__)
    first = re.split(r" of type [\w.]*State| for '\$|, defined at", first)[0]
    return f"Numba says: {first[:160].rstrip('.:')}"
