"""A stream's state file: a saved estimator, with what the stream needs to go on attached."""

import json
import os
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from rlslab.cli.composer import ROOT_SETTINGS
from rlslab.cli.stream_engine import Engine
from rlslab.cli.stream_rows import TableForm
from rlslab.data.file import File
from rlslab.errors import InputError
from rlslab.estimators.base import Estimator, load

VERSION = 1

_REMEDY = "It was left as it is: use the settings that saved it, or name another state file."


class StateFile:
    def __init__(self, path: str, estimator: Estimator, data: File) -> None:
        self.path = Path(path).expanduser()
        self._settings = _deciding_settings(estimator, data)

    def check_writable(self) -> None:
        """Saving replaces the file from within its folder, so the folder is what is tried."""
        try:
            if self.path.exists() and not self.path.is_file():
                raise InputError(f"state={self.path} is not a file. Name one, such as rig.state.")
            with tempfile.TemporaryFile(dir=self.path.resolve().parent):
                is_writable = not self.path.exists() or os.access(self.path, os.W_OK)
            cause = None if is_writable else "it is read-only"
        except OSError as error:
            is_absent = isinstance(error, FileNotFoundError)
            cause = "its folder does not exist" if is_absent else error.strerror
        if cause:
            raise InputError(f"state={self.path} cannot be written ({cause}). Name another file.")

    def save(self, engine: Engine, form: TableForm | None) -> None:
        stream = {
            "version": VERSION,
            "settings": self._settings,
            "rows": engine.rows,
            "parameters": engine.names,
            "recent": [[value.hex() for value in row] for row in engine.recent.tolist()],
            "form": asdict(form) if form else None,
        }
        engine.estimator.save(self.path, {**engine.estimator.attachments, "stream": stream})

    def resume(self, engine: Engine) -> TableForm | None:
        """Put the saved state into a fresh engine, and return the form of the earlier input."""
        estimator = load(self.path)
        stream = estimator.attachments.get("stream")
        if stream is None:
            self._adopt(estimator, engine)
            return None
        try:
            if stream["version"] > VERSION:
                raise InputError(f"{self.path} was saved by a newer rlslab. Upgrade to resume it.")
            _refuse_differences(self.path, stream["settings"], self._settings)
            recent = np.array([list(map(float.fromhex, row)) for row in stream["recent"]])
            recent = recent.reshape(len(recent), engine.recent.shape[1])
            form = TableForm(**stream["form"]) if stream["form"] else None
            if estimator.steps + len(recent) != stream["rows"]:
                raise InputError(
                    f"{self.path} has taken rows outside a stream, so its lags are out of date. "
                    "Save it with attachments={} to start them anew."
                )
            engine.estimator, engine.recent, engine.rows = estimator, recent, int(stream["rows"])
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError):
            raise InputError(f"{self.path} is damaged. Name another state file.") from None
        return form

    def _adopt(self, estimator: Estimator, engine: Engine) -> None:
        """An estimator saved from Python, which knows nothing of columns; lags fill anew."""
        ours = _estimator_settings(engine.estimator)
        _refuse_differences(self.path, _estimator_settings(estimator), ours)
        if not estimator.steps:
            return
        names = list(estimator.names)
        is_unnamed = names[0] == "theta1"
        if len(names) != len(engine.names) or not (is_unnamed or names == engine.names):
            raise InputError(
                f"{self.path} has the parameters {', '.join(names)}, and this model has "
                f"{', '.join(engine.names)}. {_REMEDY}"
            )
        engine.estimator, engine.rows = estimator, estimator.steps


def _refuse_differences(path: Path, saved: dict[str, str], ours: dict[str, str]) -> None:
    # A setting that only one side knows came with another version, or another estimator.
    keys = [key for key in ours if saved.get(key, ours[key]) != ours[key]]
    if keys:
        then, now = (
            " ".join(f"{k}={side[k]}".replace('"', "") for k in keys[:4]) for side in (saved, ours)
        )
        raise InputError(f"{path} was saved with other settings: {then}, not {now}. {_REMEDY}")


def _spelled(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value).replace("Infinity", "inf")


def _estimator_settings(estimator: Estimator) -> dict[str, str]:
    roots = {name: key for key, name in ROOT_SETTINGS.items()}
    named = {roots.get(key, f"estimator.{key}"): v for key, v in estimator.settings.items()}
    return {key: _spelled(value) for key, value in {"estimator": estimator.name, **named}.items()}


def _deciding_settings(estimator: Estimator, data: File) -> dict[str, str]:
    """The settings that give the state its meaning. How the text is written may change."""
    model = {**asdict(data.regression()), "missing": data.missing}
    return _estimator_settings(estimator) | {f"data.{k}": _spelled(v) for k, v in model.items()}
