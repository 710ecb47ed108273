"""A stream's estimates as lines of CSV or JSON."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from rlslab.report.text import spreadsheet_safe

_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)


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


class CsvFormat:
    def __init__(self, names: Sequence[str], time_name: str | None, has_interval: bool) -> None:
        self._has_time = time_name is not None
        errors = [f"stderr_{name}" for name in names]
        titles = [time_name or "row", *names, *errors, "innovation", "trace_p"]
        titles += ["low", "high"] * has_interval
        self._header = _csv_lines([map(spreadsheet_safe, titles)])

    def lines(self, estimates: Iterable[Estimate]) -> str:
        rows = []
        for row, time, theta, stderr, *rest in estimates:
            values = (*theta.values(), *stderr.values(), *rest)
            numbers = ["" if value != value else value for value in values if value is not None]
            rows.append([spreadsheet_safe(time) if self._has_time else row, *numbers])
        header, self._header = self._header, ""
        return header + _csv_lines(rows)


class JsonFormat:
    def __init__(self, names: Sequence[str], time_name: str | None, has_interval: bool) -> None:
        self._has_time, self._ends = time_name is not None, ["low", "high"] * has_interval

    def lines(self, estimates: Iterable[Estimate]) -> str:
        return "".join(json.dumps(self._object(e), allow_nan=False) + "\n" for e in estimates)

    def _object(self, estimate: Estimate) -> dict[str, Any]:
        time = estimate.time
        stamp = _strict(float(time)) if _DECIMAL.fullmatch(time) else time or None
        return {
            "row": estimate.row,
            **({"time": stamp} if self._has_time else {}),
            "theta": {name: _strict(value) for name, value in estimate.theta.items()},
            "stderr": {name: _strict(value) for name, value in estimate.stderr.items()},
            "innovation": _strict(estimate.innovation),
            "trace_p": _strict(estimate.trace_p),
            **{end: _strict(getattr(estimate, end)) for end in self._ends},
        }


def _strict(value: Any) -> Any:
    if isinstance(value, complex):
        return [value.real, value.imag] if math.isfinite(abs(value)) else None
    return value if math.isfinite(value) else None


def _csv_lines(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
