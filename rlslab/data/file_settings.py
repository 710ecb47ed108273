"""The kinds of setting that describe a table and its columns."""

import codecs
import math
import os
import warnings
from collections.abc import Sequence
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from rlslab.settings import Setting, flag, to_float

_SEPARATORS = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "pipe": "|",
}
_MARKS = {"point": ".", "dot": ".", "comma": ",", "space": " ", "apostrophe": "'"}


def as_list(value: Any) -> list[Any]:
    is_list = isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)
    return list(value) if is_list else [] if value is None else [value]


def _as_name(value: Any) -> str:
    # A name such as 1 or true arrives from the command line as a number or a flag.
    if not isinstance(value, str | Real) or not str(value).strip():
        raise ValueError("a name. Put quotes around one that holds brackets or commas.")
    return _as_text(value).strip()


def _as_text(value: Any) -> str:
    """An argument that is not in the locale's encoding arrives with its bytes undecoded."""
    content = str(value).encode(errors="surrogateescape")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def file_path(help: str) -> Setting[str | None]:
    return Setting(None, help, _path)


def file_paths(help: str) -> Setting[str | list[str] | None]:
    """One file, or a list with one for each record."""

    def parse(value: Any) -> str | list[str]:
        try:
            first, *others = map(_path, as_list(value))
        except ValueError:
            raise ValueError("the path of a file, or a list of paths.") from None
        return [first, *others] if others else first

    return Setting(None, help, parse)


def time_step(help: str) -> Setting[float | str | bool | None]:
    """A number in the unit of the times, a duration, or a flag."""

    def parse(value: Any) -> float | str | bool:
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if isinstance(value, timedelta | np.timedelta64):
            value = f"{seconds_in(value):.9f}".rstrip("0").rstrip(".") + "s"
        is_duration = isinstance(value, str) and math.isnan(to_float(value))
        if not 0 < (seconds_in(value) if is_duration else to_float(value)) < math.inf:
            raise ValueError("a step above 0, a duration such as 500ms, 10s, 5min or 1h, or true.")
        return value if is_duration else to_float(value)

    return Setting(None, help, parse)


def seconds_in(duration: str | timedelta | np.timedelta64) -> float:
    """NaN if it is no duration."""
    import pandas as pd

    # As pandas' own `resample` has it, "h" is one hour.
    is_bare = isinstance(duration, str) and duration.isalpha()
    try:
        with warnings.catch_warnings(action="ignore"):
            return pd.Timedelta(f"1{duration}" if is_bare else duration) / pd.Timedelta(seconds=1)
    except (ValueError, OverflowError):
        return math.nan


def _path(value: Any) -> str:
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(value, str | Real) or value == "" or "\0" in str(value):
        raise ValueError("the path of one file.")
    return str(value)


def one_name(help: str) -> Setting[str | None]:
    def parse(value: Any) -> str:
        names = as_list(value)
        if len(names) != 1:
            raise ValueError("one name.")
        return _as_name(names[0])

    return Setting(None, help, parse)


def name_list(help: str) -> Setting[list[str]]:
    """Column names; a single one counts as a list of one."""

    def parse(value: Any) -> list[str]:
        names = [_as_name(item) for item in as_list(value)]
        if len(set(names)) < len(names):
            raise ValueError("a list that names each column once.")
        return names

    return Setting([], help, parse)


def per_input(help: str, at_least: int) -> Setting[int | list[int]]:
    """A whole number for all inputs, or a list with one for each."""

    def parse(value: Any) -> int | list[int]:
        parsed = [to_float(item) for item in as_list(value)]
        if not parsed or not all(item.is_integer() and item >= at_least for item in parsed):
            raise ValueError(f"a whole number of at least {at_least}, or one for each input.")
        return int(parsed[0]) if len(parsed) == 1 else [int(item) for item in parsed]

    return Setting(1, help, parse)


def row_range(help: str) -> Setting[list[int | None] | None]:
    """The first and the last row, counted from 1; the last may be null."""

    def parse(value: Any) -> list[int | None]:
        ends = as_list(value)
        first, last = map(to_float, ends) if len(ends) == 2 else (math.nan, math.nan)
        is_open = len(ends) == 2 and ends[1] is None
        if not (first.is_integer() and first >= 1 and (is_open or first <= last == last // 1)):
            raise ValueError("the first and the last row, counted from 1, as in [100, 2000].")
        return [int(first), None if is_open else int(last)]

    return Setting(None, help, parse)


def markers(help: str) -> Setting[list[float | str]]:
    """Numbers and words that stand for a missing value."""

    def parse(value: Any) -> list[float | str]:
        items = [item for item in as_list(value) if item is not None]
        if not all(isinstance(item, str | Real) for item in items):
            raise ValueError("a list of numbers or words, such as [-999, ERR].")
        return [
            to_float(item) if math.isfinite(to_float(item)) else _as_text(item) for item in items
        ]

    return Setting([], help, parse)


def optional_flag(help: str) -> Setting[bool | None]:
    return Setting(None, help, flag(False, help).parse)


def separator(help: str) -> Setting[str | None]:
    def parse(value: Any) -> str:
        mark = _SEPARATORS.get(str(value).lower(), str(value))
        if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
            raise ValueError("comma, semicolon, tab, space, pipe or one punctuation mark.")
        return mark

    return Setting(None, help, parse)


def digit_mark(help: str, words: tuple[str, ...]) -> Setting[str | None]:
    """A mark within numbers, by its name or as itself."""

    def parse(value: Any) -> str:
        mark = _MARKS.get(str(value).lower(), str(value))
        if mark not in [_MARKS[word] for word in words]:
            raise ValueError(f"{', '.join(words[:-1])} or {words[-1]}.")
        return mark

    return Setting(None, f"{help} ({', '.join(words)})", parse)


def text_encoding(help: str) -> Setting[str | None]:
    def parse(value: Any) -> str:
        try:
            "a".encode(str(value))
        except (LookupError, ValueError):
            raise ValueError("a text encoding, such as utf-8, utf-16 or cp1252.") from None
        return codecs.lookup(str(value)).name

    return Setting(None, help, parse)
