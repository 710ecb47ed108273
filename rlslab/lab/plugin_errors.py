"""Faults in users' plugins, as messages that name the plugin and stop only its own runs."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rlslab import registry
from rlslab.errors import InputError, RlslabError, raise_plugin_error
from rlslab.keys import KINDS
from rlslab.result import RunSpec


@contextmanager
def plugin_errors_named(spec: RunSpec | None = None) -> Iterator[None]:
    """With a `spec`, only its own plugins are suspected."""
    try:
        yield
    except RlslabError:
        raise
    except MemoryError:
        raise InputError("The run ran out of memory. Use fewer parameters or rows.") from None
    except (Exception, SystemExit) as error:
        culprit = _culprit(error, spec)
        if culprit is None:
            raise
        raise_plugin_error(culprit, error)


def _culprit(error: BaseException, spec: RunSpec | None) -> str | None:
    """The start of a sentence that names the plugin at fault, if one can be."""
    theirs = {
        f"{kind} plugin '{name}'": registry.source_file(plugin)
        for kind in KINDS
        for name, plugin in registry.plugins(kind).items()
        if not plugin.is_built_in() and (spec is None or name == getattr(spec, kind))
    }
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        for title, file in theirs.items():
            if file == Path(frame.filename):
                return f"The {title} failed in {file.name}, line {frame.lineno}"
    # rlslab may also trip later, over something that a plugin returned.
    return f"The {' or the '.join(theirs)} failed" if theirs and spec else None
