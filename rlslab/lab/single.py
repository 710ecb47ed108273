"""One run on its own: with its estimates for every row, and stored outside any sweep."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rlslab.data.base import Simulation
from rlslab.errors import InputError
from rlslab.keys import SIZE_KEYS, by_key
from rlslab.lab import locations
from rlslab.lab.compute import compute
from rlslab.lab.plan import Plan
from rlslab.lab.request import notes_on_unused
from rlslab.lab.rows_file import RowsFile
from rlslab.lab.workspace import Workspace
from rlslab.ranking.naming import differing
from rlslab.ranking.scenarios import MODEL_KEYS
from rlslab.result import Note, Result
from rlslab.tracking.outbox import PendingResult, Ticket
from rlslab.tracking.record import Record
from rlslab.tracking.tracker import Tracker

if TYPE_CHECKING:
    from rlslab.lab.search import Search


def compute_with_rows(
    planned: Plan, workspace: Workspace, remedies: bool = True
) -> tuple[Record, Path | None]:
    """The record and, on measured data, the CSV file with its estimates for every row."""
    name = f"{locations.unique_name()}-{planned.spec.estimator}.csv"
    with RowsFile(workspace.output_dir / "estimates" / name) as rows:
        options = {"threads": workspace.threads, "progress": workspace.progress}
        record = compute(planned, on_rows=rows, remedies=remedies, **options)
    return record, rows.path if rows.path.is_file() else None


def rows_of_best(planned: Plan, search: "Search", workspace: Workspace) -> Path | None:
    """Only after a search is it known which run's rows are worth writing, so it runs again."""
    if not search.best.result.measured:
        return None
    best = planned.with_value(search.key, search.value(search.best))
    return compute_with_rows(best, workspace)[1]


def store(planned: Plan, record: Record, workspace: Workspace) -> str | None:
    """The run's id in the store. Without one, the result waits on disk for a later command."""
    if workspace.address is None:
        return None
    with Tracker(workspace.address, workspace.output_dir, workspace.warn) as tracker:
        pending = PendingResult.pack(tracker.outbox.folder, Ticket(planned.key), record)
        tracker.connect()
        return tracker.deliver(pending)[1].run_id


def refuse_no_single_model(plans: Sequence[Plan]) -> None:
    """One model can be saved where all the runs compete on the same measured data."""
    setups = [planned.setup for planned in plans if planned.setup]
    if any(isinstance(setup.data, Simulation) for setup in setups):
        raise InputError("A simulation has no model to save. Leave out model, or use data=file.")
    data = [by_key("data", setup.spec.data_settings) for setup in setups]
    if keys := sorted(set(differing(data)) - MODEL_KEYS):
        raise InputError(
            f"The runs differ in {keys[0]}, so no one model is the best. Leave out model."
        )


def with_notes_on_idle_keys(planned: Plan, result: Result) -> Result:
    """These belong to the request and not to the run, so they are shown and not stored."""
    request = planned.request
    notes = notes_on_unused(request.unused, result.spec.estimator)
    if "rank_by" in request.given:
        notes.append(
            Note("unused_setting", "There is only one run, so rank_by has no effect.", False)
        )
    if result.measured and (idle := [key for key in SIZE_KEYS if key in request.given]):
        message = f"A run on measured data uses each row once, so it ignores {', '.join(idle)}."
        notes.insert(0, Note("unused_setting", message, is_warning=False))
    return replace(result, notes=[*notes, *result.notes])
