"""Commands as they can be typed into this system's shell."""

import re
import shlex
import sys
from collections.abc import Iterable, Mapping
from typing import Any


def quoted(argument: str) -> str:
    if sys.platform != "win32":
        return shlex.quote(argument)
    if re.fullmatch(r"[\w=.:/\\+-]+", argument):
        return argument
    # cmd.exe knows only double quotes.
    return _in_double_quotes(argument)


def argument(key: str, value: Any) -> str:
    """`key=value`, as the command line reads it back."""
    return f"{key}={_typed(value)}"


def _typed(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_typed, value))}]"
    if isinstance(value, Mapping):
        return f"{{{','.join(f'{_key(key)}:{_typed(item)}' for key, item in value.items())}}}"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    if re.fullmatch(r"[\w./:+-]+", value) and value.lower() != "null":
        return value
    return _in_double_quotes(value)


def _key(key: Any) -> str:
    return _in_double_quotes(key) if ":" in str(key) else _typed(key)


def settings_line(settings: Mapping[str, Any]) -> str:
    return " ".join(quoted(argument(key, value)) for key, value in settings.items())


def _in_double_quotes(text: str) -> str:
    """Backslashes are doubled where a quote follows them, for Hydra and for Windows alike."""
    doubled = re.sub(r'\\+(?="|\Z)', lambda found: found[0] * 2, text)
    return '"' + doubled.replace('"', '\\"') + '"'


def command_line(arguments: Iterable[str]) -> str:
    return " ".join(["python -m rlslab", *map(quoted, arguments)])
