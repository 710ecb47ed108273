"""The names of settings in configs and on the command line, and their names in Python."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

KINDS = ("estimator", "data")
GROUPS = (*KINDS, "tracking")
SIZE_KEYS = ("steps", "trials", "seed")
ROW_OPTIONS: dict[str, Any] = {"interval": None, "smooth": False}
"""The keys that add series to a run on measured data, with the values that leave them out."""
SPEC_KEYS = (*SIZE_KEYS, *ROW_OPTIONS, "derive")
"""The root keys that are fields of a `RunSpec`, and may differ between the runs of a sweep."""
ROOT_SETTINGS = {"lambda": "lam", "p0": "p0"}
"""Root key -> the estimator's setting that it stands for."""

_ROOT_KEYS = {name: key for key, name in ROOT_SETTINGS.items()}
_ALIASES = {
    **{f"estimator.{name}": key for key, name in ROOT_SETTINGS.items()},
    **{f"{group}.name": group for group in GROUPS},
    "estimator.lambda": "lambda",
}
# Quoted text is the user's own, and is matched only to be left alone.
_KEY_IN_TEXT = re.compile(
    r"(?<!\w)'[^']*'(?!\w)|(?<![\w./\\-])(?:(?:estimator|data)\.\w+|lambda)(?![\w/]|\.\w)"
)

setting_names: set[str] = set()
"""Every name that some plugin has declared."""
_messages_use_keys = False


def key_of(kind: str, name: str) -> str:
    """The key of a plugin's setting: `lambda`, `p0`, `estimator.q`, `data.noise`."""
    return _ROOT_KEYS[name] if kind == "estimator" and name in _ROOT_KEYS else f"{kind}.{name}"


def setting_of(key: str) -> tuple[str, str]:
    """The kind of plugin and the name of the setting that a key stands for."""
    if key in ROOT_SETTINGS:
        return "estimator", ROOT_SETTINGS[key]
    kind, _, name = key.partition(".")
    return kind, name


def usual_key(key: str) -> str:
    """A key under its usual spelling: `lambda` for `estimator.lam`."""
    return _ALIASES.get(key, key)


def by_key(kind: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """A plugin's settings under their keys."""
    return {key_of(kind, name): value for name, value in settings.items()}


def in_callers_terms(message: str) -> str:
    """A message, which names settings by their keys, as its reader would write them."""

    def in_python(found: re.Match[str]) -> str:
        name = setting_of(found[0])[1]
        return name if name in setting_names and found[0][0] != "'" else found[0]

    return message if _messages_use_keys else _KEY_IN_TEXT.sub(in_python, message)


@contextmanager
def messages_with_keys() -> Iterator[None]:
    """Within it errors say `estimator.q` and `lambda`, where Python callers read `q` and `lam`."""
    global _messages_use_keys
    before, _messages_use_keys = _messages_use_keys, True
    try:
        yield
    finally:
        _messages_use_keys = before
