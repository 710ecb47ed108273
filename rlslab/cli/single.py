"""One run: compute it, show it, and only then load MLflow to store it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from rlslab.cli import locations
from rlslab.cli.config import notes_on_unused
from rlslab.cli.execute import compute
from rlslab.cli.json_output import json_line
from rlslab.cli.plan import Planned
from rlslab.cli.request import Request
from rlslab.cli.rows_file import RowsFile
from rlslab.cli.summary import show_summary
from rlslab.cli.terminal import Terminal
from rlslab.errors import InputError
from rlslab.job import SIZES
from rlslab.result import Note
from rlslab.tracking.outbox import PendingResult, Ticket
from rlslab.tracking.record import Record, Sweep
from rlslab.tracking.tracker import Tracker


def run_single(request: Request, planned: Planned, terminal: Terminal) -> int:
    if planned.error is not None:
        raise InputError(planned.error)
    config, address = request.config, request.address
    is_table = config["format"] == "table"
    wants_page = config["report"] or config["export"]
    if address is not None or wants_page:
        locations.check_output_dir(config)
    record, rows_file = compute_with_rows(request, planned.record, terminal)
    notes = [*notes_on_unused(planned.unused, record.result.spec.estimator), *record.result.notes]
    if record.result.measured and (idle := [key for key in SIZES if key in planned.point.values]):
        message = f"Measured data are one trial of all their rows, which ignores {', '.join(idle)}."
        notes.insert(0, Note("unused_setting", message, is_warning=False))
    shown = replace(record.result, notes=notes)
    if is_table:
        show_summary(terminal.out, shown)
        terminal.out.say()
        show_path(terminal, "Estimates for every row", rows_file)

    is_lost = False
    if address is not None:
        with Tracker(address, locations.output_dir(config), terminal.warn) as tracker:
            pending = PendingResult.pack(tracker.outbox.folder, Ticket(planned.key), record)
            tracker.connect()
            record.run_id = tracker.deliver(pending)[1].run_id
        is_lost = tracker.is_down
    if is_table:
        show_stored(terminal, request, record)

    folder = locations.new_report_folder(config) if wants_page else None
    if folder is not None:
        write_report(Sweep([record], request.command), folder, config, terminal)
    if not is_table:
        line = json_line(replace(record, result=shown), rows_file=rows_file, report=folder)
        terminal.out.line(line)
    return int(is_lost)


def compute_with_rows(
    request: Request, planned: Record, terminal: Terminal
) -> tuple[Record, Path | None]:
    """The computed record and, on measured data, the file with its estimates for every row."""
    name = f"{locations.unique_name()}-{planned.result.spec.estimator}.csv"
    with (
        RowsFile(locations.output_dir(request.config) / "estimates" / name) as rows,
        terminal.progress("Estimating") as progress,
    ):
        threads = request.config["threads"]
        record = compute(
            planned, terminal.err.say, threads=threads, progress=progress, on_rows=rows
        )
    return record, rows.path if rows.path.is_file() else None


def show_stored(terminal: Terminal, request: Request, record: Record) -> None:
    if request.address is None:
        terminal.out.say("Not stored (tracking=none).")
    elif record.run_id is not None:
        terminal.out.say(f"Stored in {store_name(request)} as run {record.run_id}")


def store_name(request: Request) -> str:
    address = request.address
    return locations.shown(address.database) if address and address.database else str(address)


def show_path(terminal: Terminal, what: str, path: Path | None) -> None:
    if path is not None:
        terminal.out.say(f"{what}: {locations.shown(path)}")


def write_report(sweep: Sweep, folder: Path, config: dict[str, Any], terminal: Terminal) -> None:
    from rlslab.report import build_report

    build_report(sweep, folder, export=config["export"])
    if config["format"] == "table":
        show_path(terminal, "Report", folder / "index.html")
