"""`predict model=FILE data.path=F`: a saved model's predictions and simulation of a new file."""

from collections.abc import Sequence

from rlslab.cli.hydra_adapter.command import read_command
from rlslab.cli.terminal import Terminal
from rlslab.errors import InputError
from rlslab.lab import locations
from rlslab.lab.predict import LEVEL, predict_as_requested
from rlslab.report.table import json_text
from rlslab.tables import listing
from rlslab.text import counted, number


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    command, _ = read_command(["data=file", *arguments], terminal.warn, takes_names=False)
    if command.is_sweep:
        raise InputError("predict takes one model and one log. Leave out the experiment.")
    settings, plan = command.settings, command.plans[0]
    with command.workspace() as workspace, terminal.working("Predicting"):
        found, path = predict_as_requested(plan, workspace.output_dir)
    out = terminal.out
    if settings["format"] == "json":
        line = {"metrics": found.metrics, "warnings": found.warnings, "rows_file": path}
        out.line(json_text(line | {"forecast_rows": found.forecast_rows}))
        return 0
    out.say(found.equation, "bold", indent="    ")
    out.say(f"{found.reading}\n")
    units = {
        "fit": "%",
        "error": "RMS",
        "coverage": f"should be near {plan.spec.interval}",
        "width": "mean",
    }
    scores = [(k, number(v, 4), units[k.rpartition("_")[2]]) for k, v in found.metrics.items()]
    if scores:
        out.table(listing(scores, number_at=1))
        out.say()
    for warning in found.warnings:
        out.say(f"Warning: {warning}", "yellow", indent="  ")
    out.say(f"Predictions for every row: {locations.shown(path)}")
    if found.forecast_rows:
        rows, level = counted(found.forecast_rows, "row"), plan.spec.interval or LEVEL
        picture = locations.shown(path.with_suffix(".png"))
        out.say(f"Forecast of {rows}, with {100 * level:g}% intervals: {picture}")
    return 0
