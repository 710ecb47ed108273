"""`predict model=FILE data.path=F`: a saved model's predictions and simulation of a new file."""

import json
from collections.abc import Sequence
from dataclasses import fields

from rlslab.cli.hydra_adapter.command import read_command
from rlslab.cli.terminal import Terminal
from rlslab.data.file import File
from rlslab.data.tables.options import ReadOptions
from rlslab.errors import InputError
from rlslab.keys import ROW_OPTIONS, setting_of
from rlslab.lab import locations
from rlslab.lab.blame import plugins_blamed
from rlslab.lab.predict import predict_file
from rlslab.lab.request import chosen_settings
from rlslab.lab.rows_file import RowsFile
from rlslab.models.model import load_model
from rlslab.report.json_line import FORMAT_VERSION, strict
from rlslab.report.text import number
from rlslab.runtime.intervals import checked_level

_READING_KEYS = {
    f"data.{name}" for name in ("path", "time", *(f.name for f in fields(ReadOptions)))
}
_OTHER_KEYS = {"data", "model", "output_dir", "format", "tracking", "threads", *ROW_OPTIONS}


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    command, _ = read_command(["data=file", *arguments], terminal.warn, takes_names=False)
    settings, request = command.settings, command.requests[0]
    if settings["model"] is None or request.spec.data != File.name:
        raise InputError("Name the model and the new file: predict model=FILE data.path=FILE.")
    for key in sorted(command.given.keys() - _READING_KEYS - _OTHER_KEYS):
        raise InputError(
            f"predict takes the columns and the estimate from the model. Leave out {key}."
        )
    if request.spec.smooth:
        raise InputError("predict keeps the model's estimate as it is. Leave out smooth.")
    level = request.spec.interval
    level = None if level is None else checked_level(level, "interval")
    chosen = {k: value for k, value in chosen_settings(request).items() if k in _READING_KEYS}
    data = File(**{setting_of(key)[1]: value for key, value in chosen.items()})
    with command.workspace() as workspace, plugins_blamed(), terminal.working("Predicting"):
        model = load_model(settings["model"])
        found = predict_file(model, data, level)
        locations.check_writable(workspace.output_dir)
        path = workspace.output_dir / "predictions" / f"{locations.unique_name()}.csv"
        with RowsFile(path) as rows:
            rows(found.frame)
    out = terminal.out
    if settings["format"] == "json":
        line = {"metrics": found.metrics, "warnings": found.warnings, "rows_file": path}
        out.line(json.dumps(strict({"format_version": FORMAT_VERSION, **line}), allow_nan=False))
        return 0
    out.say(model.equation, "bold", indent="    ")
    out.say(f"{found.reading}\n")
    units = {"fit": "%", "error": "RMS", "coverage": f"aiming at {level}", "width": "mean"}
    scores = [(k, number(v, 4), units[k.rpartition("_")[2]]) for k, v in found.metrics.items()]
    if scores:
        out.table(("", "", ""), scores, "lrl")
        out.say()
    for warning in found.warnings:
        out.say(f"Warning: {warning}", "yellow", indent="  ")
    out.say(f"Predictions for every row: {locations.shown(path)}")
    return 0
