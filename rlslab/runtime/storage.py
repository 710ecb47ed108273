"""The file of a saved estimator: a NumPy .npz archive with a JSON header, and no pickle."""

import io
import json
import os
import secrets
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from rlslab.errors import InputError

FORMAT = "rlslab.estimator"
VERSION = 3

_STATE = "state/"
_RETRY_SECONDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)


def write(path: str | os.PathLike[str], header: dict[str, Any], state: dict[str, Any]) -> None:
    """Replace the file in one step, so that a crash leaves the old one or the new one."""
    target = Path(path).expanduser().resolve()
    text = json.dumps({"format": FORMAT, "version": VERSION, **header})
    arrays = {_STATE + key: array for key, array in state.items()}
    content = io.BytesIO()
    np.savez(content, header=np.frombuffer(text.encode(), np.uint8), allow_pickle=False, **arrays)
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        try:
            with temporary.open("xb") as file:
                file.write(content.getbuffer())
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                temporary.chmod(target.stat().st_mode)
            _replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        remedy = "Name a file in a writable folder"
        if isinstance(error, PermissionError):
            remedy += ", and close any program that holds it open"
        raise InputError(f"Cannot save to '{path}': {error.strerror}. {remedy}.") from error


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while another program has the target open, which is mostly for a moment."""
    for pause in _RETRY_SECONDS:
        try:
            source.replace(target)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    source.replace(target)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the state's arrays."""
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot open '{path}': {error.strerror}. Check the path.") from error
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # Reading a member whole is what checks its CRC.
            members = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
        header = json.loads(np.load(members.pop("header.npy")).tobytes())
        if header["format"] != FORMAT:
            raise ValueError("it has another format")
        is_newer = header["version"] > VERSION
        state = {
            name.removeprefix(_STATE).removesuffix(".npy"): np.load(member, allow_pickle=False)
            for name, member in ({} if is_newer else members).items()
        }
    except Exception as error:
        # zipfile and NumPy raise a dozen kinds of error for damaged bytes.
        raise damaged(path) from error
    if is_newer:
        raise InputError(
            f"'{path}' was saved by a newer rlslab (format version {header['version']}; this one "
            f"reads up to {VERSION}). Upgrade rlslab to open it."
        )
    return header, state


def damaged(path: str | os.PathLike[str]) -> InputError:
    return InputError(
        f"'{path}' is damaged, or is not a saved rlslab estimator. "
        "Restore it from a copy, or start a new estimator."
    )
