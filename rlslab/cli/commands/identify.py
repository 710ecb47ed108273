"""`identify data.path=F data.y=COL data.u=COL`: from a log to a saved model and its report."""

from collections.abc import Sequence

from rlslab.cli.hydra_adapter.command import read_command
from rlslab.cli.output import Output, show_notes
from rlslab.cli.terminal import Screen, Terminal
from rlslab.data.file import File
from rlslab.errors import InputError
from rlslab.keys import SIZE_KEYS
from rlslab.lab import locations
from rlslab.lab.identify import identify_in
from rlslab.lab.plan import chosen_settings
from rlslab.lab.plugin_errors import plugin_errors_named
from rlslab.report.summary import ModelSummary, runners_up_table
from rlslab.result import Result
from rlslab.selection.search_space import OPEN
from rlslab.tables import listing
from rlslab.tracking.record import Sweep


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    command, _ = read_command(["data=file", *arguments], terminal.warn, takes_names=False)
    plan, settings = command.plans[0], command.settings
    if command.is_sweep or plan.spec.data != File.name:
        raise InputError("identify takes one log, and does its own search. Give data.path.")
    idle = command.given.keys() & {*SIZE_KEYS, "rank_by", "fresh", "residual", *plan.unused}
    idle |= {key for key in ("smooth", "metrics") if getattr(plan.spec, key)}
    if key := min(idle, default=None):
        raise InputError(f"identify has no use for {key} here. Leave it out.")
    own = {k: v for k, v in plan.spec.data_settings.items() if k not in OPEN}
    with command.workspace() as workspace:
        output = Output(terminal, settings, workspace, ["identify", *arguments])
        locations.check_writable(workspace.output_dir)
        model_path = output.model_path(always=True)
        with plugin_errors_named(), terminal.working("Trying models") as progress:
            record, rows_file = identify_in(
                File(**own),
                chosen_settings(plan),
                workspace,
                progress,
                plan.spec.interval,
                plan.spec.derive,
                settings,
            )
    if output.is_table:
        _show(terminal.out, record.result)
    output.model(record.result, model_path)
    output.report(Sweep([record], output.command))
    workspace.store(record)
    output.stored(record)
    output.say(
        f"\nTo fit it again:\n  {record.result.facts['identify']['command']}", is_folded=False
    )
    output.json(record, model=model_path, rows_file=rows_file, report=output.report_folder)
    return int(workspace.address is not None and record.run_id is None)


def _show(screen: Screen, result: Result) -> None:
    summary = ModelSummary(result)
    screen.say(f"{result.facts['reading']}\n")
    screen.say(f"{result.facts['equation']}\n", "bold", indent="    ")
    screen.table(listing(summary.lines))
    if runners_up := runners_up_table(result):
        criterion = result.facts["identify"]["criterion"]
        screen.say(f"\nRunners-up, by their {criterion} on the fitted rows:")
        screen.table(runners_up)
    screen.say()
    if result.notes:
        show_notes(screen, result.notes)
        screen.say()
