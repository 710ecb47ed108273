"""A record as MLflow's name, tags, parameters and metrics, cut to fit MLflow's limits.

These are for people who browse the store. rlslab reads the artifacts, which hold it all uncut.
"""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from rlslab.result import METRICS, Result
from rlslab.tracking.codec import flat_config
from rlslab.tracking.provenance import digest
from rlslab.tracking.record import Record

_LARGE_SWEEP = 50
"""From this many runs on, curves get fewer points, since these take most of the time to store."""
_NAMED_APART = ("estimator", "data", "lambda")
_LONGEST_KEY, _LONGEST_NAME, _LONGEST_TAG, _LONGEST_PARAM = 250, 200, 2000, 6000


@dataclass(frozen=True)
class RunEntries:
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
    lam = spec.estimator_settings.get("lam")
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
    for name, value in final.items():
        if value is not None and math.isfinite(value):
            # At step 0, MLflow compares the runs' values in a bar chart.
            yield _key(name), float(value), 0
    steps = result.curves.get("step", ())
    kept = range(len(steps) - 1, -1, -max(1, round(len(steps) / curve_points)))[::-1]
    for name in METRICS:
        for i in kept if name in result.curves else ():
            if math.isfinite(value := float(result.curves[name][i])):
                yield f"curve/{name}", value, int(steps[i])


def _key(name: str) -> str:
    """MLflow takes a key for a file name, so it may not start with a dot."""
    key = re.sub(r"^\.|[^\w.\-]", "_", name) or "_"
    return key if len(key) <= _LONGEST_KEY else f"{key[: _LONGEST_KEY - 9]}-{digest(name)[:8]}"


def _text(text: str, longest: int) -> str:
    """Databases refuse NUL, and the undecodable bytes of a file name."""
    return text[:longest].encode(errors="replace").decode().replace("\0", "?")
