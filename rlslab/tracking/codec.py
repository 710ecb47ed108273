"""A `Record` as files: `record.json`, `arrays.npz` and `curves.csv`. Nothing is pickled."""

import csv
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from rlslab.errors import InputError
from rlslab.metrics.base import MetricInfo
from rlslab.result import Note, Result, RunSpec
from rlslab.tracking.record import Provenance, Record

FORMAT_VERSION = 3
"""Version 2 had no `advice` or `changes` in its notes and no plugins' metrics, and version 1 no
`revision`, `interval` or `smooth` in its spec."""
_VECTORS = ("theta", "stderr", "truth", "errors")
_SERIES = ("curves", "diagnostics", "paired_errors")


class DamagedError(InputError):
    """Stored files that are missing or cannot be read."""


class NewerFormatError(InputError):
    """Stored files in a format that only a later release knows."""


def write_record(record: Record, folder: Path) -> None:
    result = record.result
    arrays = {name: getattr(result, name) for name in _VECTORS}
    for group in _SERIES:
        arrays |= {f"{group}.{name}": values for name, values in getattr(result, group).items()}
    folder.mkdir(parents=True)
    write_json(folder / "record.json", describe(record))
    present: dict[str, Any] = {k: _storable(v) for k, v in arrays.items() if v is not None}
    np.savez(folder / "arrays.npz", **present)
    if "step" in result.curves:
        _write_curves(result, folder / "curves.csv")


def read_record(folder: Path) -> Record:
    try:
        record = from_description(read_json(folder / "record.json"))
        with np.load(folder / "arrays.npz", allow_pickle=False) as arrays:
            for key in arrays.files:
                group, _, name = key.partition(".")
                if name:
                    getattr(record.result, group)[name] = arrays[key]
                else:
                    setattr(record.result, key, arrays[key])
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, BadZipFile) as error:
        raise _damaged(folder, error) from error
    return record


def describe(record: Record) -> dict[str, Any]:
    """All of a record but its arrays, as plain data."""
    names = (field.name for field in fields(Result) if field.name not in _VECTORS + _SERIES)
    result = {name: getattr(record.result, name) for name in names}
    result.update(spec=asdict(result["spec"]), notes=[asdict(note) for note in result["notes"]])
    result["plugin_metrics"] = [asdict(info) for info in record.result.plugin_metrics.values()]
    return {
        "result": result,
        "config": record.config,
        "provenance": asdict(record.provenance),
        "label": record.label,
        "scenario": record.scenario,
    }


def from_description(stored: Mapping[str, Any]) -> Record:
    result = dict(stored["result"])
    spec = RunSpec(**{"revision": 1, **result["spec"]})
    result.update(spec=spec, notes=[Note(**note) for note in result["notes"]])
    declared = result.get("plugin_metrics", ())
    result["plugin_metrics"] = {info["name"]: MetricInfo(**info) for info in declared}
    provenance = Provenance(**stored["provenance"])
    names = stored["label"], stored["scenario"]
    return Record(Result(**result), None, stored["config"], provenance, *names)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Strict JSON with the format's version; infinity is written as {"$float": "inf"}."""
    stored = _strict({"format_version": FORMAT_VERSION, **content})
    path.write_text(json.dumps(stored, indent=1, allow_nan=False, default=str), encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes(), object_hook=_with_floats)
        is_newer = content.pop("format_version") > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise _damaged(path.parent, error) from error
    if is_newer:
        raise NewerFormatError(
            f"'{path}' was written by a newer rlslab. Upgrade rlslab to read it."
        )
    return content


def flat_config(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """A config under the keys of the command line: `estimator`, `estimator.form`, `lambda`…"""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping) and not prefix:
            flat |= flat_config(value, f"{key}.")
        else:
            flat[prefix[:-1] if prefix and key == "name" else f"{prefix}{key}"] = value
    return flat


def _damaged(folder: Path, error: Exception) -> DamagedError:
    return DamagedError(
        f"The stored files in '{folder}' are missing or damaged ({type(error).__name__}). "
        "Run the command that made them again."
    )


def _storable(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return array.astype(str) if array.dtype.kind == "O" else array


def plain_json(value: Any, spell: Callable[[float], Any]) -> Any:
    """Data that strict JSON can hold. `spell` says what stands for infinity and NaN."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain_json(item, spell) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(item, spell) for item in value]
    return spell(value) if isinstance(value, float) and not math.isfinite(value) else value


def _strict(value: Any) -> Any:
    return plain_json(value, lambda number: {"$float": str(number)})


def _with_floats(stored: dict[str, Any]) -> Any:
    return float(stored["$float"]) if stored.keys() == {"$float"} else stored


def _write_curves(result: Result, path: Path) -> None:
    """For people. A user's name never starts a heading, so none is taken for a formula."""
    columns = {"step": result.curves["step"]}
    for curve, values in result.curves.items():
        if values.ndim == 1:
            columns[curve] = values
        else:
            columns |= {f"{curve}.{n}": v for n, v in zip(result.names, values.T, strict=False)}
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        cells = (v.astype(str) if v.dtype.kind == "M" else v for v in columns.values())
        writer.writerows(zip(*(column.tolist() for column in cells), strict=False))
