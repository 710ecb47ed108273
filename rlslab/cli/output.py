"""What a command shows of its runs: tables for a person, or with format=json a line for each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rlslab import report
from rlslab.cli.summary import show_summary
from rlslab.cli.terminal import Terminal
from rlslab.lab import locations
from rlslab.lab.workspace import Workspace
from rlslab.quoting import command_line
from rlslab.report.formulas import in_plain_text
from rlslab.report.json_line import json_line
from rlslab.result import Result
from rlslab.text import counted
from rlslab.tracking.address import without_credentials
from rlslab.tracking.record import Record, Sweep

if TYPE_CHECKING:
    from rlslab.lab.comparison import Comparison
    from rlslab.lab.search import Search


class Output:
    def __init__(
        self,
        terminal: Terminal,
        settings: Mapping[str, Any],
        workspace: Workspace,
        arguments: Sequence[str],
    ) -> None:
        self.terminal, self.settings, self.workspace = terminal, settings, workspace
        self.command = command_line(map(without_credentials, arguments))
        self.is_table = settings["format"] == "table"
        self.report_folder = locations.new_report_folder(workspace.output_dir)

    def say(self, text: str = "", is_folded: bool = True) -> None:
        if self.is_table:
            self.terminal.out.say(text, is_folded=is_folded)

    def model_path(self, always: bool = False) -> Path | None:
        """Where the model is to be saved, which is checked before any work."""
        if self.settings["model"] is not None:
            return locations.free_model_path(Path(self.settings["model"]).expanduser())
        return locations.new_model_path(self.workspace.output_dir) if always else None

    def model(self, result: Result, path: Path | None) -> None:
        if path is not None:
            model = result.model
            path.parent.mkdir(parents=True, exist_ok=True)
            model.save(path)
            self.say(f"Model: {locations.shown(path)}")

    def json(self, record: Record, **more: Any) -> None:
        if not self.is_table:
            self.terminal.out.line(json_line(record, **more))

    def result_in_sweep(
        self, record: Record, reused: bool, search: "Search | None", **more: Any
    ) -> None:
        more |= {"search": search.curve()} if search else {}
        self.json(record, reused=reused, report=self.report_folder, **more)

    def summary(self, result: Result, rows_file: Path | None, after_a_gap: bool = False) -> None:
        if after_a_gap:
            self.say()
        if self.is_table:
            show_summary(self.terminal.out, result)
        self.say()
        if rows_file:
            self.say(f"Estimates for every row: {locations.shown(rows_file)}")

    def standings(self, found: "Comparison", is_lone_search: bool = False) -> None:
        from rlslab.cli import ranking_tables

        out, err = self.terminal.out, self.terminal.err
        found = replace(found, sweep=in_plain_text(found.sweep))
        if self.is_table and is_lone_search:
            ranking_tables.show_curve(out, found.searches[0])
        elif self.is_table:
            ranking_tables.show_standings(out, found)
            ranking_tables.show_warnings(out, found)
            out.say()
        ranking_tables.show_failures(out if self.is_table and not is_lone_search else err, found)

    def stored(self, record: Record) -> None:
        if self.workspace.address is None:
            self.say("Not stored (tracking=none).")
        elif record.run_id is not None:
            self.say(f"Stored in {self._store} as run {record.run_id}")

    def count(self, found: "Comparison") -> None:
        runs = counted(found.runs, "run")
        if found.stored < found.runs:
            self.say(f"{runs}, {found.stored or 'none'} of them stored.")
        else:
            reused = f" ({len(found.reused):,} reused)" if found.reused else ""
            self.say(f"{runs}{reused} stored in {self._store} as {found.name}")

    def report(self, sweep: Sweep) -> None:
        report.build_report(sweep, self.report_folder, export=self.settings["export"])
        self.say(f"Report: {locations.shown(self.report_folder / 'index.html')}")
        # With format=json, the standard output is kept for the JSON lines.
        screen = self.terminal.out if self.is_table else self.terminal.err
        for path in report.exported_files(self.report_folder) if self.settings["export"] else ():
            screen.say(f"Figure: {locations.shown(path)}", is_folded=False)

    @property
    def _store(self) -> str:
        address = self.workspace.address
        return locations.shown(address.database) if address and address.database else str(address)
