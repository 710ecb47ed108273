"""Runs for programs: a DataFrame, results.csv, curves.csv and lines of JSON."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from rlslab.keys import SIZE_KEYS
from rlslab.ranking import naming
from rlslab.ranking.ranking import Ranking
from rlslab.report.summary import spread_of
from rlslab.result import METRICS
from rlslab.result_types import derived_columns
from rlslab.tables import by_parameter, csv_lines, curve_columns
from rlslab.text import spreadsheet_safe
from rlslab.tracking.codec import plain_json
from rlslab.tracking.record import Record

if TYPE_CHECKING:
    import pandas as pd

JSON_VERSION = 1
RESULTS = "results.csv"
TIMING = "seconds_per_sample"
_LEADING = ("run", "run_id", "label", "scenario", "status", "estimator", "data", "lambda", "p0")


def results_frame(records: Sequence[Record]) -> "pd.DataFrame":
    """A row for each run: its settings, its metrics, and its estimates as `theta.NAME`.

    `run` counts the records from 1. A list is JSON text, and a value that does not apply is NaN.
    """
    return _frame([result_row(number, record) for number, record in enumerate(records, start=1)])


def _frame(rows: list[dict[str, Any]]) -> "pd.DataFrame":
    import pandas as pd  # Slow to load, and a line of JSON has no use for it.

    columns = dict.fromkeys([*_LEADING, *SIZE_KEYS, *METRICS, TIMING, "error"])
    for row in rows:
        columns.update(dict.fromkeys(row))
    frame = pd.DataFrame(rows, columns=sorted(columns, key=_column_order))
    return frame.astype(dict.fromkeys([*METRICS, TIMING], float))


def ranked_frame(rankings: Sequence[Ranking]) -> "pd.DataFrame":
    """The rows of `results_frame` in the order of the rankings, led by each run's standing."""
    scores = ["score", "ratio", "ratio_low", "ratio_high"]
    if any(ranking.by_difference for ranking in rankings):
        scores += ["difference", "difference_low", "difference_high"]
    rows = {}
    for ranking in rankings:
        margin = "difference" if ranking.by_difference else "ratio"
        for rank, entry in enumerate(ranking.entries, start=1):
            low, high = entry.interval or (None, None)
            standing = {"label": entry.label, "scenario": ranking.scenario, "rank": rank}
            standing |= {"score": entry.score, margin: getattr(entry, margin)}
            standing |= {f"{margin}_low": low, f"{margin}_high": high}
            own = result_row(entry.number, entry.record)
            rows[entry.number] = own | dict.fromkeys(scores) | standing
    # The columns come in the order of results.csv, which is that of the runs' numbers.
    frame = _frame([rows[number] for number in sorted(rows)]).iloc[[n - 1 for n in rows]]
    frame = frame[list(dict.fromkeys(["label", "rank", *scores, "scenario", *frame]))]
    return frame.astype(dict.fromkeys(scores, float)).reset_index(drop=True)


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
        **by_parameter("theta", result.theta, result.names),
        **by_parameter("stderr", result.stderr, result.names),
        **derived_columns(result.facts),
        "error": result.error,
    }


def curve_lines(records: Sequence[Record]) -> Iterator[str]:
    """curves.csv: a row for each run and step, to 7 significant digits."""
    runs = []
    for number, record in enumerate(records, start=1):
        columns = curve_columns(record.result.curves, record.result.names)
        runs.append({"run": np.full(len(columns.get("step", ())), number), **columns})
    return csv_lines(runs, "%.7g")


def _cell(value: Any) -> Any:
    if isinstance(value, list | tuple | dict):
        return json.dumps(plain_json(value, str), ensure_ascii=False, default=str)
    return value


def _column_order(name: str) -> int:
    if name in _LEADING or name in SIZE_KEYS:
        return 0
    places = {"estimator": 1, "data": 2, TIMING: 4, "theta": 5, "theta_imag": 6, "stderr": 7}
    places |= dict.fromkeys(["derived", "derived_stderr", "derived_truth"], 8)
    if name.startswith("derived_error."):
        return 8
    return (places | {"derive": 2, "error": 9}).get(name.partition(".")[0], 3)


def csv_text(frame: "pd.DataFrame") -> str:
    """The frame as CSV, in which no cell is a formula to a spreadsheet."""

    def safe(value: Any) -> Any:
        return spreadsheet_safe(value) if isinstance(value, str) else value

    return frame.map(safe).rename(columns=safe).to_csv(index=False, lineterminator="\r\n")


def json_line(record: Record, **more: Any) -> str:
    """`more` adds keys, such as the folder of the `report`."""
    result, spec = record.result, record.result.spec

    def by_name(values: np.ndarray) -> dict[str, Any]:
        return dict.fromkeys(result.names) | dict(zip(result.names, values, strict=False))

    content = {
        "run_id": record.run_id,
        "status": result.status,
        "error": result.error,
        "estimator": spec.estimator,
        "data": spec.data,
        "label": record.label,
        "scenario": record.scenario,
        "lambda": spec.estimator_settings.get("lam"),
        "steps": result.steps,
        "trials": result.trials,
        "theta": by_name(result.theta),
        "stderr": by_name(result.stderr),
        "spread": by_name(spread_of(result)),
        "truth": None if result.truth is None else by_name(result.truth),
        **({"derived": result.facts["derived"]} if "derived" in result.facts else {}),
        "metrics": result.metrics,
        "seconds_per_sample": result.seconds_per_sample,
        "facts": result.facts,
        "notes": [asdict(note) for note in result.notes],
        **more,
        # Spelled as it is typed, as in `p0=inf`.
        "config": plain_json(record.config, str),
    }
    return json_text(content)


def json_text(content: Mapping[str, Any]) -> str:
    """One line of strict JSON with the format's version. A number that is not finite is null."""

    def other(value: Any) -> Any:
        if isinstance(value, complex):
            return [value.real, value.imag] if np.isfinite(value) else None
        return str(value)

    plain = plain_json({"format_version": JSON_VERSION, **content}, lambda _: None)
    return json.dumps(plain, allow_nan=False, default=other)
