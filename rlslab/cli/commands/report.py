"""`report [SWEEP | RUN_ID… | all]`: a report from stored runs."""

from collections.abc import Sequence

from rlslab.cli.hydra_adapter.command import read_command
from rlslab.cli.output import Output
from rlslab.cli.terminal import Terminal
from rlslab.errors import InputError
from rlslab.lab.comparison import open_up_to_date, stored_comparison


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    command, names = read_command(arguments, terminal.warn)
    added = [*command.plans[0].spec.row_options, *(command.given.keys() & {"metrics"})]
    added += ["derive"] if command.plans[0].spec.derive else []
    if key := next(iter(added), None):
        raise InputError(
            f"report computes nothing, so it cannot add {key}. Give {key} to the runs."
        )
    with command.workspace() as workspace:
        output = Output(terminal, command.settings, workspace, ["report", *arguments])
        store = open_up_to_date(workspace)
        found = stored_comparison(store, names, output.command, command.settings["rank_by"])
    output.standings(found)
    output.report(found.sweep)
    for record in found.records:
        output.json(record, report=output.report_folder)
    return 0
