"""`codegen model=FILE [data.path=F]`: a saved model as C, checked on a log."""

from collections.abc import Sequence
from pathlib import Path

from rlslab.cli.hydra_adapter.command import read_command
from rlslab.cli.terminal import Terminal
from rlslab.codegen.check import REPLAYS
from rlslab.codegen.export import OPTIONS, export, name_from
from rlslab.data.file import File
from rlslab.data.file_settings import file_path
from rlslab.errors import InputError
from rlslab.lab import locations
from rlslab.lab.plugin_errors import plugin_errors_named
from rlslab.lab.predict import READING_KEYS, reading_settings
from rlslab.models.model import load_model
from rlslab.report.table import json_text

KEYS = {**OPTIONS, "folder": file_path("where the files go; by default outputs/firmware")}
_OTHER_KEYS = {"data", "model", "output_dir", "format", "tracking", "threads", "derive"}


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    command, _ = read_command(["data=file", *arguments], terminal.warn, KEYS, takes_names=False)
    settings, plan = command.settings, command.plans[0]
    if command.is_sweep or settings["model"] is None or plan.spec.data != File.name:
        raise InputError("Name one model, and a log to check on: codegen model=FILE data.path=F.")
    others = (key for key in plan.given - READING_KEYS if key.partition(".")[0] != "derive")
    if key := min({*others} - _OTHER_KEYS - KEYS.keys(), default=None):
        raise InputError(
            f"codegen takes the columns and the estimator from the model. Leave out {key}, and "
            "see `codegen --help`."
        )
    reading = reading_settings(plan)
    options = {key: settings[key] for key in OPTIONS}
    options["name"] = options["name"] or name_from(Path(settings["model"]).stem)
    with command.workspace() as workspace, plugin_errors_named(), terminal.working("Checking"):
        model = load_model(settings["model"])
        model.derive = {**(model.derive or {}), **(plan.spec.derive or {})}
        folder = settings["folder"] or workspace.output_dir / "firmware"
        found = export(model, folder, File(**reading) if reading else None, **options)
    out, files = terminal.out, [locations.shown(path) for path in found.files]
    if settings["format"] == "json":
        line = {key: getattr(found, key) for key in ("state_size", "learns", "passed", "verdict")}
        replays = {key: getattr(found.check, key)._asdict() for key in REPLAYS if found.check}
        out.line(json_text({"files": files, **line, "replays": replays}))
        return int(found.passed is False)
    out.say(model.equation, "bold", indent="    ")
    out.say(f"{found.account}\n")
    if found.check:
        out.table(found.check.table)
        out.say()
    out.say(found.verdict, {True: "bold", False: "red", None: "yellow"}[found.passed])
    out.say(f"Files: {', '.join(files)}")
    return int(found.passed is False)
