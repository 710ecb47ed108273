"""Runs as tables for programs: a DataFrame, results.csv and curves.csv."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rlslab.keys import SIZE_KEYS
from rlslab.ranking import naming
from rlslab.ranking.ranking import Ranking
from rlslab.report.manifest import strict_json
from rlslab.result import METRICS, Result
from rlslab.text import spreadsheet_safe
from rlslab.tracking.record import Record

RESULTS = "results.csv"
TIMING = "seconds_per_sample"
_LEADING = ("run", "run_id", "label", "scenario", "status", "estimator", "data", "lambda", "p0")


def results_frame(records: Sequence[Record]) -> pd.DataFrame:
    """A row for each run: its settings, its metrics, and its estimates as `theta.NAME`.

    `run` counts the records from 1. A list is JSON text, and a value that does not apply is NaN.
    """
    rows = [result_row(number, record) for number, record in enumerate(records, start=1)]
    columns = dict.fromkeys([*_LEADING, *SIZE_KEYS, *METRICS, TIMING, "error"])
    for row in rows:
        columns.update(dict.fromkeys(row))
    frame = pd.DataFrame(rows, columns=sorted(columns, key=_column_order))
    return frame.astype(dict.fromkeys([*METRICS, TIMING], float))


def ranked_frame(records: Sequence[Record], rankings: Sequence[Ranking]) -> pd.DataFrame:
    """The rows of `results_frame` in the order of the rankings, led by each run's standing."""
    places = {id(record): place for place, record in enumerate(records)}
    standings = {
        places[id(entry.record)]: {
            "label": entry.label,
            "rank": rank,
            "score": entry.score,
            "ratio": entry.ratio,
            **dict(zip(("ratio_low", "ratio_high"), entry.interval or (None, None), strict=True)),
            "scenario": ranking.scenario,
        }
        for ranking in rankings
        for rank, entry in enumerate(ranking.entries, start=1)
    }
    leading = pd.DataFrame(standings.values(), list(standings))
    leading = leading.astype(dict.fromkeys(["score", "ratio", "ratio_low", "ratio_high"], float))
    rest = results_frame(records).drop(columns=["label", "scenario"])
    return leading.join(rest).reset_index(drop=True)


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


def curve_lines(records: Sequence[Record]) -> Iterator[str]:
    """curves.csv: a row for each run and step, to 7 significant digits."""
    header = list(dict.fromkeys(name for r in records for name in _curve_columns(r.result)))
    yield csv_text(pd.DataFrame(columns=["run", *header]))
    for number, record in enumerate(records, start=1):
        curves = _curve_columns(record.result)
        # One format for the whole row is several times as fast as pandas, cell by cell.
        formats = {name: "%s" if name in ("step", "time") else "%.7g" for name in curves}
        row = ",".join([str(number), *(formats.get(name, "") for name in header)]) + "\r\n"
        columns = (curves[name].tolist() for name in header if name in curves)
        yield "".join(row % values for values in zip(*columns, strict=True)).replace("nan", "")


def _curve_columns(result: Result) -> dict[str, np.ndarray]:
    columns = {}
    for name, values in sorted(result.curves.items(), key=lambda item: item[0] != "step"):
        if values.dtype.kind == "M":
            columns[name] = np.datetime_as_string(values, unit="auto")
        elif values.ndim == 2:
            columns |= _by_parameter(name, values, result)
        else:
            columns[name] = values.real
    return columns


def _cell(value: Any) -> Any:
    is_nested = isinstance(value, list | tuple | dict)
    return json.dumps(strict_json(value), ensure_ascii=False, default=str) if is_nested else value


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
    if name in _LEADING or name in SIZE_KEYS:
        return 0
    places = {"estimator": 1, "data": 2, TIMING: 4, "theta": 5, "theta_imag": 6, "stderr": 7}
    return (places | {"error": 8}).get(name.partition(".")[0], 3)


def csv_text(frame: pd.DataFrame) -> str:
    """The frame as CSV, in which no cell is a formula to a spreadsheet."""

    def safe(value: Any) -> Any:
        return spreadsheet_safe(value) if isinstance(value, str) else value

    return frame.map(safe).rename(columns=safe).to_csv(index=False, lineterminator="\r\n")
