"""A saved model: a saved estimator, with all that concerns the columns attached to it."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.base import Estimator
from rlslab.models.structure import Structure

ATTACHMENT = "stream"
"""A stream's state is a model, and was the first to be saved."""
VERSION = 2
"""Version 1 had the structure as the text of its settings, and no offsets, ranges or time."""


def write(
    path: str | os.PathLike[str], estimator: Estimator, parts: Mapping[str, Any], **more: Any
) -> None:
    """`parts` are the arguments of `Model`. `more` is added for a stream's own use."""
    structure: Structure = parts["structure"]
    offsets = {name: _spelled(value) for name, value in structure.offsets.items()}
    attachment = {
        "form": estimator.attachments.get(ATTACHMENT, {}).get("form"),
        **more,
        "version": VERSION,
        "structure": {**asdict(structure), "offsets": offsets},
        "parameters": list(estimator.parameter_names(structure.names)),
        "steps": estimator.steps,
        "recent": [list(map(_spelled, row)) for row in parts["recent"].tolist()],
        **{key: parts[key] for key in ("rows", "ranges", "sample_time", "missing")},
    }
    estimator.save(path, {**estimator.attachments, ATTACHMENT: attachment})


def read(path: str | os.PathLike[str], estimator: Estimator) -> dict[str, Any]:
    """The arguments of `Model` besides the estimator, which was loaded from `path`."""
    try:
        saved = estimator.attachments[ATTACHMENT]
        is_newer = saved["version"] > VERSION
        saved = _migrated(saved) if saved["version"] == 1 else saved
        parts = {} if is_newer else _parts(saved, estimator)
        is_stale = not is_newer and saved["steps"] != estimator.steps
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path} is damaged. Restore it from a copy, or name another.") from None
    if is_newer:
        raise InputError(f"{path} was saved by a newer rlslab. Upgrade rlslab to open it.")
    if is_stale:
        raise InputError(
            f"{path} has taken rows outside a stream or a model, so its lags are out of date. "
            "Save the estimator with attachments={} to start them anew."
        )
    return parts


def _parts(saved: Mapping[str, Any], estimator: Estimator) -> dict[str, Any]:
    given: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in saved["structure"].items()}
    offsets = {name: _number(text) for name, text in given.pop("offsets", {}).items()}
    structure = Structure(**given, offsets=offsets)
    recent = np.array([list(map(_number, row)) for row in saved["recent"]])
    parameters = len(estimator.parameter_names(structure.names))
    if len(recent) > structure.lags or len(estimator.names) not in (0, parameters):
        raise ValueError("The parts do not belong together.")
    return {
        "structure": structure,
        "recent": recent.reshape(len(recent), len(structure.sources)),
        "rows": int(saved["rows"]),
        "ranges": {name: (float(a), float(b)) for name, (a, b) in saved["ranges"].items()},
        "sample_time": saved["sample_time"] and float(saved["sample_time"]),
        "missing": list(saved["missing"]),
    }


def _migrated(saved: Mapping[str, Any]) -> dict[str, Any]:
    def setting(name: str) -> Any:
        text = saved["settings"][f"data.{name}"]
        is_name = name == "y" or (name in ("weights", "noise_var") and text != "null")
        return text if is_name else json.loads(text)

    known = (field.name for field in fields(Structure) if f"data.{field.name}" in saved["settings"])
    return {
        **saved,
        "structure": {name: setting(name) for name in known},
        "steps": saved["rows"] - len(saved["recent"]),
        "missing": setting("missing"),
        "ranges": {},
        "sample_time": None,
    }


def _spelled(value: complex) -> str:
    """Exactly, NaN included."""
    return repr(value) if isinstance(value, complex) else float(value).hex()


def _number(text: str) -> complex:
    return complex(text) if "j" in text else float.fromhex(text)
