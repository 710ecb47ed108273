"""A run's settings under their command-line names, and names that show only what differs."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from rlslab.keys import ROW_OPTIONS, SIZE_KEYS, by_key
from rlslab.settings import SharedSetting
from rlslab.text import shortened, spelled
from rlslab.tracking.record import Record

Settings = Mapping[str, Any]


def estimator_settings(record: Record) -> dict[str, Any]:
    spec = record.result.spec
    options = (ROW_OPTIONS if record.result.measured else {}) | spec.row_options
    options |= {"derive": spec.derive} if spec.derive else {}
    settings = by_key("estimator", spec.estimator_settings) | options
    if spec.forgetting_factor is None and settings.get("lambda") == 1:
        del settings["lambda"]
    return settings


def data_settings(record: Record) -> dict[str, Any]:
    return by_key("data", record.result.spec.data_settings)


def size_settings(record: Record) -> dict[str, Any]:
    return {key: getattr(record.result.spec, key) for key in SIZE_KEYS}


def differing(group: Iterable[Settings]) -> list[str]:
    """The keys that take more than one value among the settings that have them."""
    seen = defaultdict(set)
    # These are left out while they are not set.
    unset = by_key("estimator", dict.fromkeys(SharedSetting.by_name))
    for settings in group:
        for key, value in {**settings, **{k: None for k in unset if k not in settings}}.items():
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


def grouped(keys: Iterable[Hashable]) -> list[list[int]]:
    """The positions of equal keys, in the order in which each first appears."""
    groups = defaultdict(list)
    for position, key in enumerate(keys):
        groups[key].append(position)
    return list(groups.values())
