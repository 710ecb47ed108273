"""`predict model=FILE data.path=F`: a saved model's predictions and simulation of a new file."""

import json
from collections.abc import Sequence

from rlslab.cli.hydra_adapter.command import read_command
from rlslab.cli.terminal import Terminal
from rlslab.errors import InputError
from rlslab.lab import locations
from rlslab.lab.predict import predict_as_requested
from rlslab.report.json_line import FORMAT_VERSION, strict
from rlslab.text import number


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    command, _ = read_command(["data=file", *arguments], terminal.warn, takes_names=False)
    if command.is_sweep:
        raise InputError("predict takes one model and one file. Leave out the experiment.")
    settings, request = command.settings, command.requests[0]
    with command.workspace() as workspace, terminal.working("Predicting"):
        found, path = predict_as_requested(request, workspace.output_dir)
    out = terminal.out
    if settings["format"] == "json":
        line = {"metrics": found.metrics, "warnings": found.warnings, "rows_file": path}
        out.line(json.dumps(strict({"format_version": FORMAT_VERSION, **line}), allow_nan=False))
        return 0
    out.say(found.equation, "bold", indent="    ")
    out.say(f"{found.reading}\n")
    units = {
        "fit": "%",
        "error": "RMS",
        "coverage": f"should be near {request.spec.interval}",
        "width": "mean",
    }
    scores = [(k, number(v, 4), units[k.rpartition("_")[2]]) for k, v in found.metrics.items()]
    if scores:
        out.table(("", "", ""), scores, "lrl")
        out.say()
    for warning in found.warnings:
        out.say(f"Warning: {warning}", "yellow", indent="  ")
    out.say(f"Predictions for every row: {locations.shown(path)}")
    return 0
