"""The command without a name: a run, a sweep, a search or a study."""

from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import replace

from rlslab.cli.hydra_adapter.command import Command
from rlslab.cli.hydra_adapter.flags import FlagParser
from rlslab.cli.output import Output
from rlslab.cli.summary import show_notes
from rlslab.cli.terminal import Terminal
from rlslab.errors import InputError
from rlslab.lab import locations, single
from rlslab.lab.plan import Plan
from rlslab.lab.request import notes_on_unused
from rlslab.lab.study import Study
from rlslab.tracking.record import Sweep


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    parser = FlagParser(for_runs=True)
    flags = parser.read(arguments)
    if flags.hydra_help or flags.shell_completion or flags.cfg or flags.info:
        from rlslab.cli.hydra_adapter import inspection

        with redirect_stdout(terminal.out.stream):
            if flags.hydra_help or flags.shell_completion:
                inspection.show_hydras_own(parser, flags)
            else:
                command = Command(flags, terminal.warn)
                command.plans()
                inspection.show_config(command)
        return 0
    if flags.resolve or flags.package:
        raise InputError("--resolve and --package are for showing the config. Add --cfg job.")
    command = Command(flags, terminal.warn)
    plans = command.plans()
    has_many_runs = command.is_sweep or plans[0].search is not None
    with command.workspace(has_many_runs) as workspace:
        output = Output(terminal, command.settings, workspace, arguments)
        if command.settings["model"] is not None:
            single.refuse_no_single_model(plans)
        if not has_many_runs:
            return _run_once(plans[0], output)
        return _run_many(plans, command.ranked_study, output, is_lone_search=not command.is_sweep)


def _run_once(planned: Plan, output: Output) -> int:
    """The summary comes first, and only then is MLflow loaded."""
    workspace, wants_page = output.workspace, output.settings["report"] or output.settings["export"]
    if planned.error is None and (workspace.address or wants_page):
        locations.check_writable(workspace.output_dir)
    model_path = output.model_path()
    with output.terminal.working("Estimating") as progress:
        record, rows_file = single.compute_with_rows(planned, replace(workspace, progress=progress))
    shown = single.with_notes_on_idle_keys(planned, record.result)
    output.summary(shown, rows_file)
    record.run_id = single.store(planned, record, workspace)
    output.stored(record)
    output.model(record.result, model_path)
    if wants_page:
        output.report(Sweep([record], output.command))
    folder = output.report_folder if wants_page else None
    output.json(replace(record, result=shown), rows_file=rows_file, report=folder, model=model_path)
    return int(workspace.address is not None and record.run_id is None)


def _run_many(plans: list[Plan], study: Study, output: Output, is_lone_search: bool) -> int:
    from rlslab.lab.sweep import run_sweep

    locations.check_writable(output.workspace.output_dir)
    model_path = output.model_path()
    idle = frozenset.intersection(*(planned.request.unused for planned in plans))
    show_notes(output.terminal.err, notes_on_unused(idle, "The chosen estimator"))
    on_result = None if is_lone_search else output.result_in_sweep
    with output.terminal.working("Sweeping", counted=True) as progress:
        workspace = replace(output.workspace, progress=progress)
        found = run_sweep(plans, workspace, study, output.command, on_result, is_lone_search)
    output.standings(found, is_lone_search)
    output.count(found)
    output.report(found.sweep)
    if is_lone_search:
        search, best = found.searches[0], found.searches[0].best
        rows_file = single.rows_of_best(plans[0], search, output.workspace)
        output.result_in_sweep(best, best.run_id in found.reused, search, rows_file=rows_file)
        if best.result.status != "failed":
            output.summary(best.result, rows_file, after_a_gap=True)
            output.stored(best)
    if model_path:
        output.model(found.recommended, model_path)
    has_failed = any(record.result.status == "failed" for record in found.records)
    return int(has_failed or (workspace.address is not None and found.stored < found.runs))
