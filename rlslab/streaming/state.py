"""A stream's state file: a saved model, with the form of the input that it has read."""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rlslab.errors import InputError
from rlslab.estimators.base import Estimator, load
from rlslab.keys import by_key
from rlslab.models import model_file
from rlslab.models.model import Model, load_model
from rlslab.result import RunSpec
from rlslab.streaming.rows import TableForm
from rlslab.text import spelled

_REMEDY = "The file was not changed. Leave out those settings, or name another state file."


class StateFile:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()

    def spec(self, given: Mapping[str, Any]) -> RunSpec:
        """The saved model's settings, with the keys that the user gives laid over them."""
        model = load_model(self.path)
        estimator, data = model.estimator, {**model.structure.settings, "missing": model.missing}
        if given.get("estimator", estimator.name) != estimator.name:
            _refuse_differences(self.path, {"estimator": estimator.name}, given)
        spec = RunSpec(estimator.name, "file", estimator.settings, data)
        for key in given.keys() - {"estimator"}:
            spec = spec.with_value(key, given[key])
        return spec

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

    def save(self, model: Model, form: TableForm | None) -> None:
        model_file.write(self.path, model.estimator, vars(model), form=form and asdict(form))

    def resume(self, fresh: Model) -> tuple[Model, TableForm | None]:
        """The saved model, if it has the settings of `fresh`, and the form of the earlier input."""
        estimator = load(self.path)
        if model_file.ATTACHMENT not in estimator.attachments:
            return self._adopt(estimator, fresh), None
        saved = Model(estimator, **model_file.read(self.path, estimator))
        _refuse_differences(self.path, _deciding_settings(saved), _deciding_settings(fresh))
        try:
            form = estimator.attachments[model_file.ATTACHMENT]["form"]
            return saved, TableForm(**form) if form else None
        except (LookupError, TypeError):
            raise InputError(f"{self.path} is damaged. Name another state file.") from None

    def _adopt(self, estimator: Estimator, fresh: Model) -> Model:
        """An estimator saved from Python, which knows nothing of columns; lags fill anew."""
        _refuse_differences(self.path, _settings(estimator), _settings(fresh.estimator))
        if not estimator.steps:
            return fresh
        names, ours = estimator.names, fresh.estimator.parameter_names(fresh.structure.names)
        is_unnamed = names[0] == "theta1"
        if len(names) != len(ours) or not (is_unnamed or names == ours):
            raise InputError(
                f"{self.path} has the parameters {', '.join(names)}, and this model has "
                f"{', '.join(ours)}. The file was not changed. Name another state file."
            )
        fresh.estimator, fresh.rows = estimator, estimator.steps
        return fresh


def _refuse_differences(path: Path, saved: Mapping[str, Any], ours: Mapping[str, Any]) -> None:
    # A setting that only one side knows is that of another estimator.
    keys = [key for key in ours if saved.get(key, ours[key]) != ours[key]]
    if keys:
        then, now = (
            " ".join(f"{k}={spelled(side[k])}" for k in keys[:4]) for side in (saved, ours)
        )
        raise InputError(f"{path} was saved with other settings: {then}, not {now}. {_REMEDY}")


def _settings(estimator: Estimator) -> dict[str, Any]:
    # Settings such as bounds are left out while they are not set.
    settings = dict.fromkeys(estimator.declared()) | dict(estimator.settings)
    return {"estimator": estimator.name, **by_key("estimator", settings)}


def _deciding_settings(model: Model) -> dict[str, Any]:
    """The settings that give the state its meaning. How the text is written may change."""
    data = {**model.structure.settings, "missing": model.missing}
    return _settings(model.estimator) | by_key("data", data)
