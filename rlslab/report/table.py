"""Runs as tables for programs: a DataFrame, results.csv and curves.csv."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rlslab.report import naming
from rlslab.report.text import spreadsheet_safe
from rlslab.result import METRICS, Result
from rlslab.tracking.record import Record

TIMING = "seconds_per_sample"
_LEADING = ("run", "run_id", "label", "scenario", "status", "estimator", "data", "lambda", "p0")


def results_frame(records: Sequence[Record]) -> pd.DataFrame:
    """A row for each run: its settings, its metrics, and its estimates as `theta.NAME`.

    `run` counts the records from 1. A list is JSON text, and a value that does not apply is NaN.
    """
    rows = [result_row(number, record) for number, record in enumerate(records, start=1)]
    columns = dict.fromkeys([*_LEADING, *naming.SIZE_KEYS, *METRICS, TIMING, "error"])
    for row in rows:
        columns.update(dict.fromkeys(row))
    frame = pd.DataFrame(rows, columns=sorted(columns, key=_column_order))
    return frame.astype(dict.fromkeys([*METRICS, TIMING], float))


def result_row(number: int, record: Record) -> dict[str, Any]:
    result = record.result
    settings = naming.estimator_settings(record) | naming.data_settings(record)
    size = naming.size_settings(record)
    if result.measured:
        size |= {"steps": result.steps, "trials": result.trials}
    return {
        "run": number,
        "run_id": record.run_id,
        "label": record.label,
        "scenario": record.scenario,
        "status": result.status,
        "estimator": result.spec.estimator,
        "data": result.spec.data,
        **size,
        **{key: _cell(value) for key, value in settings.items()},
        **{name: np.nan if value is None else value for name, value in result.metrics.items()},
        TIMING: result.seconds_per_sample,
        **_by_parameter("theta", result.theta, result),
        **_by_parameter("stderr", result.stderr, result),
        "error": result.error,
    }


def results_csv(records: Sequence[Record]) -> str:
    return _csv(results_frame(records))


def _cell(value: Any) -> Any:
    is_nested = isinstance(value, list | tuple | dict)
    return json.dumps(value, ensure_ascii=False, default=str) if is_nested else value


def _by_parameter(prefix: str, values: np.ndarray, result: Result) -> dict[str, Any]:
    """Columns for values whose last axis is the parameters."""
    parts = {prefix: values.real}
    if np.iscomplexobj(values):
        parts[f"{prefix}_imag"] = values.imag
    return {
        f"{part_name}.{name}": column
        for part_name, part in parts.items()
        for name, column in zip(naming.distinct(result.names), part.T, strict=False)
    }


def _column_order(name: str) -> int:
    if name in _LEADING or name in naming.SIZE_KEYS:
        return 0
    places = {"estimator": 1, "data": 2, TIMING: 4, "theta": 5, "theta_imag": 6, "stderr": 7}
    return (places | {"error": 8}).get(name.partition(".")[0], 3)


def _csv(frame: pd.DataFrame) -> str:
    def safe(value: Any) -> Any:
        return spreadsheet_safe(value) if isinstance(value, str) else value

    texts = frame.select_dtypes(exclude=["number", "bool"]).columns
    frame[texts] = frame[texts].map(safe)
    return frame.rename(columns=safe).to_csv(index=False, lineterminator="\r\n")
