"""The command without a name: a run, a sweep, a search or a study."""

from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

from rlslab.cli.hydra_adapter.arguments import FlagParser
from rlslab.cli.hydra_adapter.command import Command
from rlslab.cli.output import Output, show_notes
from rlslab.cli.terminal import Terminal
from rlslab.data.audio import Audio, free_path
from rlslab.data.base import Simulation
from rlslab.errors import InputError
from rlslab.job import plugin_class
from rlslab.keys import SIZE_KEYS, by_key
from rlslab.lab import locations
from rlslab.lab.compute import compute_with_rows
from rlslab.lab.plan import Plan, notes_on_unused
from rlslab.lab.study import Study
from rlslab.ranking.naming import differing
from rlslab.ranking.scenarios import MODEL_KEYS, own_model_keys
from rlslab.result import Note, Result, RunSpec
from rlslab.runner import NO_MODEL_OF_AUDIO
from rlslab.tracking.record import Sweep


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    parser = FlagParser(for_runs=True)
    flags = parser.read(arguments)
    if flags.hydra_help or flags.shell_completion or flags.cfg or flags.info:
        from rlslab.cli.hydra_adapter import inspection

        with redirect_stdout(terminal.out.stream):
            inspection.show(parser, flags, terminal.warn)
        return 0
    if flags.resolve or flags.package:
        raise InputError("--resolve and --package are for showing the config. Add --cfg job.")
    command = Command(flags, terminal.warn)
    plans = command.checked_plans()
    has_many_runs = command.is_sweep or plans[0].search is not None
    with command.workspace(has_many_runs) as workspace:
        output = Output(terminal, command.settings, workspace, arguments)
        if command.settings["model"] is not None:
            _refuse_no_single_model(plans)
        output.residual_path = _residual_path(plans, command.settings["residual"])
        if not has_many_runs:
            return _run_once(plans[0], output)
        return _run_many(plans, command.ranked_study, output, is_lone_search=not command.is_sweep)


def _run_once(plan: Plan, output: Output) -> int:
    """The summary comes first, and only then is MLflow loaded."""
    workspace, wants_page = output.workspace, output.settings["report"] or output.settings["export"]
    if plan.error is None and (workspace.address or wants_page):
        locations.check_writable(workspace.output_dir)
    model_path = output.model_path()
    with output.terminal.working("Estimating") as progress:
        record, rows_file = compute_with_rows(plan, workspace, progress=progress)
    shown = _with_notes_on_idle_keys(plan, record.result)
    output.summary(shown, rows_file)
    workspace.store(record)
    output.stored(record)
    output.model(record.result, model_path)
    if wants_page:
        output.report(Sweep([record], output.command))
    output.residual(record.result)
    files = {"rows_file": rows_file, "report": output.report_folder if wants_page else None}
    files |= {"model": model_path}
    files |= {"residual": output.residual_path} if output.residual_path else {}
    output.json(replace(record, result=shown), **files)
    return int(workspace.address is not None and record.run_id is None)


def _run_many(plans: list[Plan], study: Study, output: Output, is_lone_search: bool) -> int:
    from rlslab.lab.sweep import run_sweep

    locations.check_writable(output.workspace.output_dir)
    model_path = output.model_path()
    show_notes(output.terminal.err, notes_on_unused(plans))
    on_result = None if is_lone_search else output.result_in_sweep
    with output.terminal.working("Sweeping", counted=True) as progress:
        workspace = replace(output.workspace, progress=progress)
        found = run_sweep(plans, workspace, study, output.command, on_result, is_lone_search)
    output.standings(found, is_lone_search)
    output.count(found)
    output.report(found.sweep)
    if is_lone_search:
        search, best = found.searches[0], found.searches[0].best
        rows_file = None
        if best.result.measured and "filter" not in best.result.facts:
            # Only now is it known which run's rows are worth writing, so it runs again.
            again = plans[0].with_value(search.key, search.value(best))
            _, rows_file = compute_with_rows(again, output.workspace)
        output.result_in_sweep(best, best.run_id in found.reused, search, rows_file=rows_file)
        if best.result.status != "failed":
            output.summary(best.result, rows_file, after_a_gap=True)
            output.stored(best)
    if model_path:
        output.model(found.recommended, model_path)
    if output.residual_path:
        output.residual(found.best, found.rankings[0].entries[0].label)
    has_failed = any(record.result.status == "failed" for record in found.records)
    return int(has_failed or (workspace.address is not None and found.stored < found.runs))


def _refuse_no_single_model(plans: Sequence[Plan]) -> None:
    """One model can be saved where all the runs compete on the same measured data."""
    specs = [plan.spec for plan in plans if plan.error is None]
    if any(issubclass(plugin_class(spec, "data"), Simulation) for spec in specs):
        raise InputError("A simulation has no model to save. Leave out model, or use data=file.")
    if any(plugin_class(spec, "data").is_delay_line for spec in specs):
        raise InputError(f"{NO_MODEL_OF_AUDIO} Leave out model.")
    _refuse_other_data(specs, "model")


def _residual_path(plans: Sequence[Plan], path: str | None) -> Path | None:
    """It is checked before any work."""
    specs = [plan.spec for plan in plans if plan.error is None]
    if path is None or not specs:
        return None
    if not all(issubclass(plugin_class(spec, "data"), Audio) for spec in specs):
        raise InputError("residual is the cleaned signal of data=audio. Leave it out.")
    _refuse_other_data(specs, "residual")
    return free_path(path, Audio(**specs[0].data_settings).files())


def _refuse_other_data(specs: Sequence[RunSpec], key: str) -> None:
    data = [by_key("data", spec.data_settings) for spec in specs]
    if keys := sorted(set(differing(data)).difference(MODEL_KEYS, *map(own_model_keys, specs))):
        raise InputError(
            f"The runs differ in {keys[0]}, so no one {key} is the best. Leave out {key}."
        )


def _with_notes_on_idle_keys(plan: Plan, result: Result) -> Result:
    """These belong to the command and not to the run, so they are shown and not stored."""
    notes = notes_on_unused([plan], result.spec.estimator)
    # Ranking by a plugin's metric also has that metric computed.
    if "rank_by" in plan.given and plan.context["rank_by"] not in plan.spec.metrics:
        notes.append(
            Note("unused_setting", "There is only one run, so rank_by has no effect.", False)
        )
    if result.measured and (idle := [key for key in SIZE_KEYS if key in plan.given]):
        message = f"A run on measured data uses each row once, so it ignores {', '.join(idle)}."
        notes.insert(0, Note("unused_setting", message, is_warning=False))
    return replace(result, notes=[*notes, *result.notes])
