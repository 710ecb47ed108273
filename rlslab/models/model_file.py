"""A saved model: a saved estimator, with all that concerns the columns attached to it."""

import json
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.base import Estimator
from rlslab.models.clock import Clock
from rlslab.models.columns import ranged_columns, recent_shape
from rlslab.models.structure import Structure
from rlslab.numerics.filters import radius

ATTACHMENT = "stream"
"""A stream's state is a model, and was the first to be saved."""
VERSION = 3
"""Version 2 had no clock, start, colour or expressions. Version 1 had the structure as the text of
its settings, and no offsets, ranges or time."""


_ARRAYS = ("start_root", "colour")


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
        **{key: parts.get(key) for key in ("rows", "ranges", "sample_time", "missing", "clock")},
        **({"derive": parts["derive"]} if parts.get("derive") else {}),
        **{key: None if parts.get(key) is None else parts[key].tolist() for key in _ARRAYS},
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
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f" ({error})" if isinstance(error, _WrongValue) else ""
        remedy = "Restore it from a copy, or name another."
        raise InputError(f"{path} is damaged{cause}. {remedy}") from None
    if is_newer:
        raise InputError(f"{path} was saved by a newer rlslab. Upgrade rlslab to open it.")
    if is_stale:
        raise InputError(
            f"{path} has taken rows outside a stream or a model, so its lags are out of date. "
            "Save the estimator with attachments={} to start them anew."
        )
    return parts


class _WrongValue(ValueError):
    """One that rlslab never writes, as after an edit."""


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and bool(value)


def _is_step(value: Any) -> bool:
    return value is None or (type(value) in (int, float) and 0 < value < math.inf)


def _is_clock(clock: Clock, width: int) -> bool:
    names, ending = [*clock.columns, *filter(None, [clock.record])], clock.ending
    times = [time for time in (ending.time, ending.due, *clock.summed) if time is not None]
    if clock.elapsed:
        last, shift = clock.elapsed
        times += [last, shift or 0.0]
    has_step = _is_step(clock.step) and (clock.step is not None or not clock.resamples)
    has_rows = not ending.rows or np.array(ending.rows).astype(complex).shape[1:] == (1 + width,)
    has_ending = (
        has_rows and all(map(math.isfinite, times)) and isinstance(ending.label, str | None)
    )
    return all(map(_is_name, names)) and has_step and has_ending and len(clock.summed) in (0, 2)


def _refuse_wrong_values(saved: Mapping[str, Any]) -> None:
    def whole(least: int) -> Callable[[Any], bool]:
        return lambda value: type(value) is int and least <= value < 2**62

    def each(rule: Callable[[Any], bool], count: int | None = None) -> Callable[[Any], bool]:
        return lambda v: isinstance(v, list) and count in (None, len(v)) and all(map(rule, v))

    values = {**saved, **saved["structure"]}
    rules = {
        "y": _is_name,
        **dict.fromkeys(("x", "u", "instruments"), each(_is_name)),
        **dict.fromkeys(("weights", "noise_var", "reference"), lambda v: v is None or _is_name(v)),
        **dict.fromkeys(
            ("intercept", "cross_terms", "friction", "integrator"), lambda v: isinstance(v, bool)
        ),
        **dict.fromkeys(("na", "rows"), whole(0)),
        **dict.fromkeys(("degree", "lag_degree", "input_degree"), whole(1)),
        "start_root": lambda rows: rows is None or each(each(math.isfinite, len(rows)))(rows),
        "colour": lambda d: d is None or (each(math.isfinite)(d) and radius(np.array(d)) < 1),
        "nb": each(whole(1), len(values["u"])),
        "nk": each(whole(0), len(values["u"])),
        "offsets": lambda offsets: all(np.isfinite(_number(text)) for text in offsets.values()),
        "expressions": lambda entries: all(map(each(_is_name), entries.values())),
        "levels": lambda levels: all(
            len(set(own)) == len(own) > 1 and (each(_is_name)(own) or each(math.isfinite)(own))
            for own in levels.values()
        ),
        "ranges": lambda ranges: all(low <= high for low, high in ranges.values()),
        "missing": each(lambda value: isinstance(value, str | int | float)),
        "sample_time": _is_step,
        "derive": lambda derive: all(map(_is_name, [*derive, *derive.values()])),
    }
    for key, is_right in rules.items():
        if key in values and not is_right(values[key]):
            raise _WrongValue(f"{key} cannot be {json.dumps(values[key])[:80]}")


def _parts(saved: Mapping[str, Any], estimator: Estimator) -> dict[str, Any]:
    _refuse_wrong_values(saved)
    given: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in saved["structure"].items()}
    offsets = {name: _number(text) for name, text in given.pop("offsets", {}).items()}
    structure = Structure(**given, offsets=offsets)
    clock = Clock.from_saved(saved.get("clock"))
    if not _is_clock(clock, len(structure.sources)):
        raise _WrongValue(f"clock cannot be {json.dumps(saved['clock'])[:80]}")
    recent = np.array([list(map(_number, row)) for row in saved["recent"]])
    parts_fit = saved["ranges"].keys() <= {*ranged_columns(structure)}
    arrays = {key: None if saved.get(key) is None else np.array(saved[key]) for key in _ARRAYS}
    parts_fit &= arrays["start_root"] is None or len(saved["start_root"]) == structure.order
    parameters = len(estimator.parameter_names(structure.names))
    most_rows, width = recent_shape(structure)
    if not parts_fit or len(recent) > most_rows or len(estimator.names) not in (0, parameters):
        raise _WrongValue("its orders do not match its estimate")
    return {
        **arrays,
        "structure": structure,
        "recent": recent.reshape(len(recent), width),
        "rows": int(saved["rows"]),
        "ranges": {name: (float(a), float(b)) for name, (a, b) in saved["ranges"].items()},
        "sample_time": saved["sample_time"] and float(saved["sample_time"]),
        "missing": list(saved["missing"]),
        "clock": clock,
        "derive": saved.get("derive"),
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
