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
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    if re.fullmatch(r"[\w./:+-]+", value) and value.lower() != "null":
        return value
    return _in_double_quotes(value)


def settings_line(settings: Mapping[str, Any]) -> str:
    return " ".join(quoted(argument(key, value)) for key, value in settings.items())


def _in_double_quotes(text: str) -> str:
    """Backslashes are doubled where a quote follows them, for Hydra and for Windows alike."""
    return '"' + re.sub(r'(\\*)("|\Z)', lambda m: m[1] * 2 + '\\"' * bool(m[2]), text) + '"'


def command_line(arguments: Iterable[str]) -> str:
    return " ".join(["python -m rlslab", *map(quoted, arguments)])
