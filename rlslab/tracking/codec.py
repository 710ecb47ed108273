"""A `Record` as it is stored: in files, and as MLflow's name, tags, parameters and metrics.

rlslab reads the files, which hold it all: `record.json` and `arrays.npz`. Nothing is pickled.
`curves.csv` and the entries are for people who browse the store, and are cut to MLflow's limits.
"""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from rlslab.errors import InputError
from rlslab.metrics.base import MetricInfo
from rlslab.metrics.builtin import LEARNING
from rlslab.result import METRICS, Note, Result, RunSpec, tap_groups
from rlslab.result_types import PluginCurve, derived_columns, derived_key
from rlslab.tables import csv_lines, curve_columns
from rlslab.tracking.provenance import digest
from rlslab.tracking.record import Provenance, Record

FORMAT_VERSION = 3
"""Version 2 had no `advice` or `changes` in its notes and no plugins' metrics, and version 1 no
`revision`, `interval` or `smooth` in its spec."""
_VECTORS = ("theta", "stderr", "truth", "errors")
_SERIES = ("curves", "diagnostics", "paired_errors")
_LARGE_SWEEP = 50
"""From this many runs on, curves get fewer points, since these take most of the time to store."""
_NAMED_APART = ("estimator", "data", "lambda")
_LONGEST_KEY, _LONGEST_NAME, _LONGEST_TAG, _LONGEST_PARAM = 250, 200, 2000, 6000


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
        text = "".join(csv_lines([curve_columns(result.curves, result.names)]))
        (folder / "curves.csv").write_text(text, "utf-8", errors="replace", newline="")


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
    result.update(spec=result["spec"].as_dict(), notes=[asdict(note) for note in result["notes"]])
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
    content = {"format_version": FORMAT_VERSION, **content}
    stored = plain_json(content, lambda number: {"$float": str(number)})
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


def _with_floats(stored: dict[str, Any]) -> Any:
    return float(stored["$float"]) if stored.keys() == {"$float"} else stored


@dataclass(frozen=True)
class RunEntries:
    """What MLflow lists about a run."""

    name: str
    status: str
    time: int
    """In milliseconds."""
    tags: dict[str, str]
    params: dict[str, str]
    metrics: list[tuple[str, float, int]]

    @classmethod
    def of(
        cls,
        record: Record,
        marks: Mapping[str, str],
        time: int,
        sweep_size: int,
        swept: Sequence[str],
    ) -> "RunEntries":
        status = "FAILED" if record.result.status == "failed" else "FINISHED"
        tags = {**descriptive_tags(record), **marks}
        points = list(metrics(record.result, 25 if sweep_size >= _LARGE_SWEEP else 100))
        return cls(run_name(record, swept), status, time, tags, params(record), points)


def run_name(record: Record, swept: Sequence[str]) -> str:
    """MLflow's charts tell runs apart by nothing else."""
    spec, config = record.result.spec, flat_config(record.config)
    lam = spec.forgetting_factor
    # Long names are cut off, so a lambda that all the runs share makes way for what differs.
    has_others = any(key not in _NAMED_APART for key in swept)
    setting = "" if lam is None or (has_others and "lambda" not in swept) else f" lambda={lam}"
    for key in swept:
        if key in config and key not in _NAMED_APART:
            setting += f" {key.removeprefix('estimator.')}={config[key]}"
    name = f"{record.label or spec.estimator}{setting} on {record.scenario or spec.data}"
    return _text(name, _LONGEST_NAME)


def descriptive_tags(record: Record) -> dict[str, str]:
    result = record.result
    texts = {
        "rlslab.status": result.status,
        "rlslab.label": record.label,
        "rlslab.scenario": record.scenario,
        "rlslab.error": result.error,
        **{f"version.{name}": version for name, version in record.provenance.versions.items()},
    }
    return {_key(key): _text(text, _LONGEST_TAG) for key, text in texts.items() if text}


def params(record: Record) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, value in flat_config(record.config).items():
        is_plain = isinstance(value, str | float)
        text = str(value) if is_plain else json.dumps(value, ensure_ascii=False, default=str)
        found[_key(name)] = _text(text, _LONGEST_PARAM)
    return found


def metrics(result: Result, curve_points: int) -> Iterator[tuple[str, float, int]]:
    """Name, value and step. MLflow would turn infinity into 1.8e308, so it is left out."""
    final = {**result.metrics, "seconds_per_sample": result.seconds_per_sample}
    for name, value in (final | derived_columns(result.facts)).items():
        if value is not None and math.isfinite(value):
            # At step 0, MLflow compares the runs' values in a bar chart.
            yield _key(name), float(value), 0
    steps = result.curves.get("step", ())
    kept = range(len(steps) - 1, -1, -max(1, round(len(steps) / curve_points)))[::-1]
    derived = map(derived_key, result.facts.get("derived", ()))
    for name in (*map(PluginCurve, (*METRICS, *LEARNING)), *derived):
        for i in kept if name in result.curves else ():
            if math.isfinite(value := float(result.curves[name][i])):
                yield f"curve/{_key(name)}", value, int(steps[i])
    # With a tap's number as the step, MLflow's chart is the impulse response.
    for name, group in tap_groups(result).items():
        taps = result.theta[group]
        for tap, value in enumerate(abs(taps) if np.iscomplexobj(taps) else taps, start=1):
            if math.isfinite(value):
                yield f"taps/{_key(name)}", float(value), tap


def _key(name: str) -> str:
    """MLflow takes a key for a file name, so it may not start with a dot."""
    key = re.sub(r"^\.|[^\w.\-]", "_", name) or "_"
    return key if len(key) <= _LONGEST_KEY else f"{key[: _LONGEST_KEY - 9]}-{digest(name)[:8]}"


def _text(text: str, longest: int) -> str:
    """Databases refuse NUL, and the undecodable bytes of a file name."""
    return text[:longest].encode(errors="replace").decode().replace("\0", "?")
