"""A run's settings under their command-line names, and names that show only what differs."""

import json
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from rlslab.keys import ROW_OPTIONS, SIZE_KEYS, by_key
from rlslab.text import plain_exponent, shortened
from rlslab.tracking.record import Record

Settings = Mapping[str, Any]


def estimator_settings(record: Record) -> dict[str, Any]:
    spec = record.result.spec
    options = (ROW_OPTIONS if record.result.measured else {}) | spec.row_options
    return by_key("estimator", spec.estimator_settings) | options


def data_settings(record: Record) -> dict[str, Any]:
    return by_key("data", record.result.spec.data_settings)


def size_settings(record: Record) -> dict[str, Any]:
    return {key: getattr(record.result.spec, key) for key in SIZE_KEYS}


def spelled(value: Any) -> str:
    """A value much as it is typed. Equal values, such as 1 and 1.0, are spelled alike."""
    if isinstance(value, str):
        return value
    if isinstance(value, list | tuple):
        return f"[{','.join(map(spelled, value))}]"
    if isinstance(value, float):
        # 14 digits hide the rounding of a swept range, as in 0.30000000000000004.
        brief = f"{value:g}"
        return plain_exponent(brief if float(brief) == value else f"{value:.14g}")
    if isinstance(value, int) and 1e6 <= abs(value) < 1e14:
        return spelled(float(value))
    return json.dumps(value, default=str, sort_keys=True, ensure_ascii=False)


def differing(group: Iterable[Settings]) -> list[str]:
    """The keys that take more than one value among the settings that have them."""
    seen = defaultdict(set)
    for settings in group:
        for key, value in settings.items():
            seen[key].add(spelled(value))
    return [key for key, values in seen.items() if len(values) > 1]


def described(name: str, settings: Settings, keys: Iterable[str]) -> str:
    """A name followed by some of its settings."""
    shown = set(keys)
    words = (
        f"{key.removeprefix('estimator.')}={shortened(spelled(value), 40)}"
        for key, value in settings.items()
        if key in shown
    )
    return " ".join([name, *words])


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with a number after each repeat."""
    taken, repeats, unique = set(names), Counter[str](), []
    for name in names:
        repeats[name] += 1
        while repeats[name] > 1 and f"{name} #{repeats[name]}" in taken:
            repeats[name] += 1
        unique.append(name if repeats[name] == 1 else f"{name} #{repeats[name]}")
    return unique


def grouped(keys: Iterable[Hashable]) -> list[list[int]]:
    """The positions of equal keys, in the order in which each first appears."""
    groups = defaultdict(list)
    for position, key in enumerate(keys):
        groups[key].append(position)
    return list(groups.values())
