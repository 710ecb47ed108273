"""Keeping plugins' compiled loops between processes, beside the built-in kernels.

A file holds one entry, is named after all that decides it, and appears in one step. So processes
that compile at once, on whatever processors, cannot spoil each other's work.
"""

import functools
import hashlib
import pickle
import secrets
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import caching, compiler, registry, serialize
from numba.core.runtime import rtsys

from rlslab.kernels.compiler import target_digest
from rlslab.plugin_compiler.state import Kinds

Entry = tuple[Any, Kinds] | str
"""Numba's `CompileResult` with the state's fields, or the text of an obstacle."""

MOST_FILES = 200
_CHECKSUM = hashlib.sha256().digest_size


@functools.cache
def platform() -> str:
    """What decides the machine code, besides the plugin."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return f"{hashlib.sha256(sources).hexdigest()} {target_digest()} {sys.version} {np.__version__}"


def load(key: str) -> Entry | None:
    try:
        content = _path(key).read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[_CHECKSUM:]).digest() != content[:_CHECKSUM]:
        return None
    entry = pickle.loads(content[_CHECKSUM:])
    if isinstance(entry, str):
        return entry
    context = registry.cpu_target.target_context
    context.refresh()
    rtsys.initialize(context)
    return compiler.CompileResult._rebuild(context, *entry[0]), entry[1]


def store(key: str, entry: Entry) -> None:
    """Does nothing where nothing can be written."""
    if not isinstance(entry, str):
        if entry[0].library.has_dynamic_globals:
            # The code holds the address of a large array, which no other process shares.
            return
        entry = entry[0]._reduce(), entry[1]
    content = serialize.dumps(entry)
    with suppress(OSError):
        path = _path(key)
        temporary = path.with_suffix(f".{secrets.token_hex(4)}.tmp")
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
        temporary.replace(path)
        # Every edit of a plugin leaves a file behind.
        files = sorted(path.parent.glob("plugin-*"), key=lambda file: file.stat().st_mtime)
        for file in files[:-MOST_FILES]:
            file.unlink()


def _path(key: str) -> Path:
    try:
        return Path(caching.FunctionCache(_path).cache_path, f"plugin-{key}.loop")
    except RuntimeError as error:
        raise OSError("no folder can be written") from error
