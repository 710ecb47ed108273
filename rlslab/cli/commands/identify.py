"""`identify data.path=F data.y=COL data.u=COL`: from a log to a saved model and its report."""

from collections.abc import Sequence
from dataclasses import replace

from rlslab.cli.hydra_adapter.command import read_command
from rlslab.cli.output import Output
from rlslab.cli.summary import show_notes
from rlslab.cli.terminal import Screen, Terminal
from rlslab.data.file import File
from rlslab.errors import InputError
from rlslab.keys import SIZE_KEYS
from rlslab.lab import locations, single
from rlslab.lab.identify import identify_in
from rlslab.lab.plugin_errors import plugin_errors_named
from rlslab.lab.request import chosen_settings
from rlslab.report.model_summary import ModelSummary
from rlslab.result import Result
from rlslab.selection.search_space import SearchSpace
from rlslab.text import number
from rlslab.tracking.record import Sweep


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    command, _ = read_command(["data=file", *arguments], terminal.warn, takes_names=False)
    request, settings = command.requests[0], command.settings
    if command.is_sweep or request.spec.data != File.name:
        raise InputError("identify takes one file, and does its own search. Give data.path.")
    for key in sorted(
        command.given.keys() & {*SIZE_KEYS, "rank_by", "fresh"}
        | request.unused & command.given.keys()
        | request.spec.row_options.keys() & {"smooth"}
    ):
        raise InputError(f"identify has no use for {key} here. Leave it out.")
    own = {k: v for k, v in request.spec.data_settings.items() if k not in SearchSpace.OPEN}
    with command.workspace() as workspace:
        output = Output(terminal, settings, workspace, ["identify", *arguments])
        locations.check_writable(workspace.output_dir)
        model_path = output.model_path(always=True)
        with plugin_errors_named(), terminal.working("Trying models") as progress:
            working = replace(workspace, progress=progress)
            fixed = chosen_settings(request)
            found = identify_in(File(**own), fixed, working, settings, True, request.spec.interval)
    record = found.record
    if output.is_table:
        _show(terminal.out, record.result)
    output.model(record.result, model_path)
    output.report(Sweep([record], output.command))
    record.run_id = single.store(found.planned, record, workspace)
    output.stored(record)
    output.say(
        f"\nTo fit it again:\n  {record.result.facts['identify']['command']}", is_folded=False
    )
    output.json(record, model=model_path, rows_file=found.rows_file, report=output.report_folder)
    return int(workspace.address is not None and record.run_id is None)


def _show(screen: Screen, result: Result) -> None:
    summary = ModelSummary(result)
    screen.say(f"{result.facts['reading']}\n")
    screen.say(f"{result.facts['equation']}\n", "bold", indent="    ")
    screen.table(("", ""), summary.lines, "ll")
    if summary.runners_up:
        screen.say(
            f"\nRunners-up, by their {result.facts['identify']['criterion']} on the fitted rows:"
        )
        rows = [(name, str(size), number(ratio)) for name, size, ratio in summary.runners_up]
        screen.table(("model", "parameters", "error / chosen model's"), rows, "lrr")
    screen.say()
    if result.notes:
        show_notes(screen, result.notes)
        screen.say()
