"""One run on its own: with its estimates for every row, and stored outside any sweep."""

from dataclasses import replace
from pathlib import Path

from rlslab.keys import SIZE_KEYS
from rlslab.lab import locations
from rlslab.lab.compute import compute
from rlslab.lab.plan import Plan
from rlslab.lab.request import notes_on_unused
from rlslab.lab.rows_file import RowsFile
from rlslab.lab.workspace import Workspace
from rlslab.result import Note, Result
from rlslab.tracking.outbox import PendingResult, Ticket
from rlslab.tracking.record import Record
from rlslab.tracking.tracker import Tracker


def compute_with_rows(planned: Plan, workspace: Workspace) -> tuple[Record, Path | None]:
    """The record and, on measured data, the CSV file with its estimates for every row."""
    name = f"{locations.unique_name()}-{planned.spec.estimator}.csv"
    with RowsFile(workspace.output_dir / "estimates" / name) as rows:
        options = {"threads": workspace.threads, "progress": workspace.progress}
        record = compute(planned, on_rows=rows, **options)
    return record, rows.path if rows.path.is_file() else None


def store(planned: Plan, record: Record, workspace: Workspace) -> str | None:
    """The run's id in the store. Without one, the result waits on disk for a later command."""
    if workspace.address is None:
        return None
    with Tracker(workspace.address, workspace.output_dir, workspace.warn) as tracker:
        pending = PendingResult.pack(tracker.outbox.folder, Ticket(planned.key), record)
        tracker.connect()
        return tracker.deliver(pending)[1].run_id


def with_notes_on_idle_keys(planned: Plan, result: Result) -> Result:
    """These belong to the request and not to the run, so they are shown and not stored."""
    request = planned.request
    notes = notes_on_unused(request.unused, result.spec.estimator)
    if result.measured and (idle := [key for key in SIZE_KEYS if key in request.given]):
        message = f"Measured data are one trial of all their rows, which ignores {', '.join(idle)}."
        notes.insert(0, Note("unused_setting", message, is_warning=False))
    return replace(result, notes=[*notes, *result.notes])
