"""What a stream puts out: its estimates, their lines of CSV or JSON, and its messages."""

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import chain, count, repeat
from typing import Any, NamedTuple

import numpy as np

from rlslab.text import spreadsheet_safe

_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)
_NEEDS_QUOTES = re.compile('[,"\n\r]')
_HARMLESS = re.compile(r"(?:\d[\w .:/+-]*+\n)*+", re.ASCII)
_BULK_ROWS = 200


class Estimate(NamedTuple):
    """What is known after a row. NaN marks a value that does not exist."""

    row: int
    """Counted from 1, across restarts."""
    time: str
    """The row's time stamp as it was written; empty without a time column."""
    theta: dict[str, Any]
    stderr: dict[str, float]
    innovation: Any
    trace_p: float
    low: float | None = None
    """With `interval`: the ends of the output's prediction interval, from the rows before."""
    high: float | None = None


@dataclass(frozen=True)
class Estimates:
    """Those of consecutive rows, with an array for each field of `Estimate`."""

    names: Sequence[str]
    row: np.ndarray
    time: list[str]
    theta: np.ndarray
    stderr: np.ndarray
    others: list[np.ndarray]
    """The fields from `innovation` on, as far as they were asked for."""

    def __iter__(self) -> Iterator[Estimate]:
        theta, stderr = (
            (dict(zip(self.names, values, strict=True)) for values in array.tolist())
            for array in (self.theta, self.stderr)
        )
        others = (array.tolist() for array in self.others)
        return map(Estimate, self.row.tolist(), self.time, theta, stderr, *others)


class Messages:
    """Each check goes over all the waiting lines, so its findings are held until their turn."""

    def __init__(self, warn: Callable[[str], None], tell: Callable[[str], None]) -> None:
        self.warn, self.tell, self._order = warn, tell, count()
        self._held: list[tuple[int, int, Callable[[str], None], str]] = []
        self._kinds: set[object] = set()

    def tell_at(self, line: int, message: str) -> None:
        heappush(self._held, (line, next(self._order), self.tell, message))

    def warn_at(self, line: int, message: str, once: object = None) -> None:
        """Of the warnings with the same `once`, only the first is given."""
        if once is None or once not in self._kinds:
            self._kinds.add(once)
            heappush(self._held, (line, next(self._order), self.warn, message))

    def release(self, last_line: float = math.inf) -> None:
        while self._held and self._held[0][0] <= last_line:
            *_, send, message = heappop(self._held)
            send(message)

    def end_at(self, line: int) -> None:
        """The stream stops here, so the later lines count as unread."""
        self.release(line)
        self._held.clear()


class CsvFormat:
    """The parameters' names come with the estimates, since they may depend on the header."""

    def __init__(self, time_name: str | None, has_interval: bool) -> None:
        self._has_time, self._titles = time_name is not None, _other_titles(has_interval)
        self._first_title, self._has_begun = time_name or "row", False

    def _header(self, names: Sequence[str]) -> str:
        errors = [f"stderr_{name}" for name in names]
        titles = [self._first_title, *names, *errors, *self._titles]
        return ",".join(map(_csv_text, titles)) + "\n"

    def lines(self, found: Estimates) -> str:
        pieces: list[Any] = [_csv_texts(found.time) if self._has_time else found.row]
        for column in (*found.theta.T, *found.stderr.T, *found.others):
            pieces += [",", column]
        header, self._has_begun = "" if self._has_begun else self._header(found.names), True
        return header + _lines([*pieces, "\n"], _csv_number)


class JsonFormat:
    def __init__(self, time_name: str | None, has_interval: bool) -> None:
        self._has_time, self._titles = time_name is not None, _other_titles(has_interval)

    def lines(self, found: Estimates) -> str:
        keys = [f"{', ' if i else ''}{json.dumps(name)}: " for i, name in enumerate(found.names)]
        pieces: list[Any] = ['{"row": ', found.row]
        if self._has_time:
            pieces += [', "time": ', list(map(_json_time, found.time))]
        for title, array in (("theta", found.theta), ("stderr", found.stderr)):
            pieces += [f', "{title}": {{', *chain(*zip(keys, array.T, strict=True)), "}"]
        for title, array in zip(self._titles, found.others, strict=True):
            pieces += [f', "{title}": ', array]
        return _lines([*pieces, "}\n"], _json_number)


def _other_titles(has_interval: bool) -> list[str]:
    return ["innovation", "trace_p", "low", "high"] if has_interval else ["innovation", "trace_p"]


def _lines(pieces: list[Any], spell: Callable[[Any], str]) -> str:
    """A piece is a text for all rows, or a list of texts or an array with an item for each."""
    rows = next(len(piece) for piece in pieces if not isinstance(piece, str))
    if rows >= _BULK_ROWS:
        from rlslab.streaming.bulk import joined_rows

        return joined_rows(pieces, spell)
    columns = (map(spell, p.tolist()) if isinstance(p, np.ndarray) else p for p in pieces)
    texts = (repeat(column, rows) if isinstance(column, str) else column for column in columns)
    return "".join(chain(*zip(*texts, strict=True)))


def _csv_number(value: complex) -> str:
    return "" if value != value else repr(value)


def _csv_texts(texts: list[str]) -> list[str]:
    return texts if _HARMLESS.fullmatch("\n".join(texts) + "\n") else list(map(_csv_text, texts))


def _csv_text(text: str) -> str:
    text = spreadsheet_safe(text).encode(errors="replace").decode()
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _json_number(value: complex) -> str:
    if not math.isfinite(abs(value)):
        return "null"
    return repr([value.real, value.imag] if isinstance(value, complex) else value)


def _json_time(time: str) -> str:
    return _json_number(float(time)) if _DECIMAL.fullmatch(time) else json.dumps(time or None)
