"""A stream's state file: a saved estimator, with what the stream needs to go on attached."""

import json
import os
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from rlslab.data.file import File
from rlslab.errors import InputError
from rlslab.estimators.base import Estimator, load
from rlslab.keys import by_key
from rlslab.streaming.online import OnlineFit
from rlslab.streaming.rows import TableForm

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

    def save(self, fit: OnlineFit, form: TableForm | None) -> None:
        stream = {
            "version": VERSION,
            "settings": self._settings,
            "rows": fit.rows,
            "parameters": fit.names,
            "recent": [[value.hex() for value in row] for row in fit.recent.tolist()],
            "form": asdict(form) if form else None,
        }
        fit.estimator.save(self.path, {**fit.estimator.attachments, "stream": stream})

    def resume(self, fit: OnlineFit) -> TableForm | None:
        """Put the saved state into a fresh fit, and return the form of the earlier input."""
        estimator = load(self.path)
        stream = estimator.attachments.get("stream")
        if stream is None:
            self._adopt(estimator, fit)
            return None
        try:
            if stream["version"] > VERSION:
                raise InputError(f"{self.path} was saved by a newer rlslab. Upgrade to resume it.")
            _refuse_differences(self.path, stream["settings"], self._settings)
            recent = np.array([list(map(float.fromhex, row)) for row in stream["recent"]])
            recent = recent.reshape(len(recent), fit.recent.shape[1])
            form = TableForm(**stream["form"]) if stream["form"] else None
            if estimator.steps + len(recent) != stream["rows"]:
                raise InputError(
                    f"{self.path} has taken rows outside a stream, so its lags are out of date. "
                    "Save it with attachments={} to start them anew."
                )
            fit.estimator, fit.recent, fit.rows = estimator, recent, int(stream["rows"])
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError):
            raise InputError(f"{self.path} is damaged. Name another state file.") from None
        return form

    def _adopt(self, estimator: Estimator, fit: OnlineFit) -> None:
        """An estimator saved from Python, which knows nothing of columns; lags fill anew."""
        ours = _estimator_settings(fit.estimator)
        _refuse_differences(self.path, _estimator_settings(estimator), ours)
        if not estimator.steps:
            return
        names = list(estimator.names)
        is_unnamed = names[0] == "theta1"
        if len(names) != len(fit.names) or not (is_unnamed or names == fit.names):
            raise InputError(
                f"{self.path} has the parameters {', '.join(names)}, and this model has "
                f"{', '.join(fit.names)}. {_REMEDY}"
            )
        fit.estimator, fit.rows = estimator, estimator.steps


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
    named = by_key("estimator", estimator.settings)
    return {key: _spelled(value) for key, value in {"estimator": estimator.name, **named}.items()}


def _deciding_settings(estimator: Estimator, data: File) -> dict[str, str]:
    """The settings that give the state its meaning. How the text is written may change."""
    model = {**asdict(data.regression()), "missing": data.missing}
    return _estimator_settings(estimator) | {f"data.{k}": _spelled(v) for k, v in model.items()}
