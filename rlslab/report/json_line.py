"""A run as one line of strict JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from rlslab.tracking.record import Record

FORMAT_VERSION = 1


def json_line(record: Record, **more: Any) -> str:
    """`more` adds keys, such as the folder of the `report`."""
    result, spec = record.result, record.result.spec

    def by_name(values: np.ndarray) -> dict[str, Any]:
        return dict.fromkeys(result.names) | dict(zip(result.names, values, strict=False))

    content = {
        "format_version": FORMAT_VERSION,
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
        "spread": by_name(result.diagnostics.get("spread", np.empty(0))),
        "truth": None if result.truth is None else by_name(result.truth),
        "metrics": result.metrics,
        "seconds_per_sample": result.seconds_per_sample,
        "facts": result.facts,
        "notes": [asdict(note) for note in result.notes],
        **more,
    }
    config = strict(record.config, spell_out=True)
    return json.dumps({**strict(content), "config": config}, allow_nan=False, default=str)


def strict(value: Any, spell_out: bool = False) -> Any:
    """A number that is not finite is null; with `spell_out` it is text, as in `p0=inf`."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: strict(item, spell_out) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item, spell_out) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag] if np.isfinite(value) else None
    if isinstance(value, float) and not math.isfinite(value):
        return str(value) if spell_out else None
    return str(value) if isinstance(value, Path) else value
