"""Warnings of values that may be a logger's codes, for a whole table or as its rows arrive."""

import json
import re
from collections.abc import Mapping, Sequence

import numpy as np

from rlslab.data.far_values import FarValue, find_far_values, is_plain_code

Markers = Sequence[float | str]

_REMEMBERED_ROWS = 2000
# The first rows at a new level look like spikes, until some more have come.
_PATIENCE = 5
_MOST_WARNINGS = 10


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

    def see(self, rows: np.ndarray) -> list[str]:
        """The warnings that these rows bring. They have a column for each name."""
        self._recent = np.concatenate([self._recent[-_REMEMBERED_ROWS:], rows])
        return self._warnings(len(self._recent) - _PATIENCE)

    def finish(self) -> list[str]:
        """The warnings that were waiting for more rows."""
        return self._warnings(len(self._recent))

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
