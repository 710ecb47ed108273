"""Commands as they can be typed into this system's shell."""

import re
import shlex
import sys
from collections.abc import Iterable


def quoted(argument: str) -> str:
    if sys.platform != "win32":
        return shlex.quote(argument)
    if re.fullmatch(r"[\w=.:/\\+-]+", argument):
        return argument
    # cmd.exe knows only double quotes. Backslashes are doubled where a quote follows them.
    return '"' + re.sub(r'(\\*)("|\Z)', lambda m: m[1] * 2 + '\\"' * bool(m[2]), argument) + '"'


def command_line(arguments: Iterable[str]) -> str:
    return " ".join(["python -m rlslab", *map(quoted, arguments)])
