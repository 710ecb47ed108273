"""Warnings of values that may be a logger's codes, for a whole table or as its rows arrive."""

import json
import re
from collections.abc import Mapping, Sequence

import numpy as np

from rlslab.data.far_values import FarValue, find_far_values, is_plain_code

Markers = Sequence[float | str]

# When the most rows are remembered, they are searched, and all but the fewest are forgotten.
_FEWEST_ROWS, _MOST_ROWS = 2048, 8000
# The first rows at a new level look like spikes, until some more have come.
_PATIENCE = 5
_MOST_WARNINGS = 10
_EARLY_ROWS = 50
# A value that widens a column's range by this factor is judged at each of its first rows.
_JUMP, _REPEATS = 1.125, 3


def code_warnings(columns: Mapping[str, np.ndarray], missing: Markers = ()) -> list[str]:
    """One for each column with far values. `missing` is what data.missing lists already."""
    found = {name: far for name, column in columns.items() if (far := find_far_values(column))}
    markers = [*missing, *(item.value for far in found.values() for item in far)]
    return [_warning(name, far, "", markers) for name, far in found.items()]


class CodeWatch:
    """`code_warnings` on the latest rows of a stream. It names each value of a column once."""

    def __init__(self, names: Sequence[str], missing: Markers = ()) -> None:
        self._markers = list(missing)
        self._named: dict[str, set[float]] = {name: set() for name in names}
        self._recent = np.empty((0, len(names)))

    def see(self, rows: np.ndarray) -> list[tuple[int, str]]:
        """Each warning, with the index of the row that brings it. There is a column for each name.

        The warnings do not depend on how many rows are given at a time.
        """
        warnings: list[tuple[int, str]] = []
        start = 0
        while start < len(rows):
            if len(self._recent) == _MOST_ROWS:
                self._recent = self._recent[-_FEWEST_ROWS:]
            old = len(self._recent)
            more = rows[start : start + _MOST_ROWS - old]
            window = np.concatenate([self._recent, more])
            searches = np.flatnonzero(self._is_worth_a_search(window)[old:])
            taken = int(searches[0]) + 1 if len(searches) else len(more)
            self._recent, start = window[: old + taken], start + taken
            if len(searches):
                warnings += [(start - 1, w) for w in self._warnings(old + taken - _PATIENCE)]
        return warnings

    def finish(self) -> list[str]:
        """The warnings that were waiting for more rows."""
        return self._warnings(len(self._recent))

    def _is_worth_a_search(self, window: np.ndarray) -> np.ndarray:
        """For each row, from it and those before: searching at every row would be too slow."""
        count = np.arange(1, len(window) + 1)
        has_doubled = (count & (count - 1) == 0) & (count <= _FEWEST_ROWS)
        is_worth = (count <= _EARLY_ROWS) | has_doubled | (count == _MOST_ROWS)
        for named, column in zip(self._named.values(), window.T, strict=True):
            jumps = _jumps(np.where(np.isin(column, list(named)), np.nan, column))
            is_worth[jumps] = True
            is_worth[_PATIENCE:][jumps[jumps < len(window) - _PATIENCE]] = True
        return is_worth

    def _warnings(self, settled_rows: int) -> list[str]:
        found = {}
        for (name, named), column in zip(self._named.items(), self._recent.T, strict=True):
            for far in find_far_values(column):
                is_plain = is_plain_code(far.value)
                # Spikes must not use up the warnings that a code would get.
                has_room = len(named) < _MOST_WARNINGS * (1 + is_plain)
                is_due = is_plain or far.first_row < settled_rows
                if has_room and is_due and far.value not in named:
                    named.add(far.value)
                    self._markers.append(far.value)
                    found[name, far.value] = far
        return [_warning(name, [far], " so far", self._markers) for (name, _), far in found.items()]


def _jumps(column: np.ndarray) -> np.ndarray:
    """The first rows of each value that widened the column's range abruptly."""
    with np.errstate(over="ignore", invalid="ignore"):
        span = np.fmax.accumulate(column) - np.fmin.accumulate(column)
        rows = np.flatnonzero(np.isin(column, column[1:][span[1:] > _JUMP * span[:-1]]))
    rows = rows[np.argsort(column[rows], kind="stable")]
    is_late = column[rows[_REPEATS:]] == column[rows[:-_REPEATS]]
    return np.delete(rows, _REPEATS + np.flatnonzero(is_late))


def _warning(name: str, found: list[FarValue], when: str, markers: Markers) -> str:
    listed = " and ".join(
        f"{_number(far.value)} in {far.count} row{'s' * (far.count > 1)}" for far in found
    )
    subject = "that marks" if len(found) == 1 else "these mark"
    return (
        f"Column '{name}' has {listed}{when}, far from its other values ({found[0].low:.6g} to "
        f"{found[0].high:.6g}). If {subject} a lost reading, set {_setting(markers)} to leave "
        "such rows out."
    )


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _setting(markers: Markers) -> str:
    """data.missing as it is typed in a shell."""
    items = [_marker(marker) for marker in dict.fromkeys(markers)]
    return f"data.missing={items[0]}" if len(items) == 1 else f"'data.missing=[{','.join(items)}]'"


def _marker(marker: float | str) -> str:
    if not isinstance(marker, str):
        return _number(marker).replace("e+", "e")
    return marker if re.fullmatch(r"\w+", marker, re.A) else json.dumps(marker, ensure_ascii=False)
