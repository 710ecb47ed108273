"""What a command shows of its runs: tables for a person, or with format=json a line for each."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rlslab import report
from rlslab.cli.terminal import Screen, Terminal
from rlslab.lab import locations
from rlslab.lab.workspace import Workspace
from rlslab.quoting import command_line
from rlslab.ranking.league import against_baselines, general_verdict, league
from rlslab.ranking.ranking import Ranking
from rlslab.report import ranking_tables, summary, taps
from rlslab.report.formulas import in_plain_text
from rlslab.report.remarks import in_brief
from rlslab.report.table import json_line
from rlslab.result import Note, Result
from rlslab.tables import listing
from rlslab.text import counted, listed
from rlslab.tracking.address import without_credentials
from rlslab.tracking.record import Record, Sweep

if TYPE_CHECKING:
    from rlslab.lab.comparison import Comparison
    from rlslab.lab.search import Search

MOST_PARAMETERS = 24
MOST_ROWS = 40
MOST_LINES = 32
"""Of tables for each scenario. A longer sweep is summed up instead."""
MOST_MESSAGES = 8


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
        self.residual_path: Path | None = None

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

    def residual(self, result: Result, label: str = "") -> None:
        if self.residual_path is None:
            return
        with warnings.catch_warnings(record=True, action="always") as caught:
            result.write_residual(self.residual_path)
        self.say(f"Residual{label and f' of {label}'}: {locations.shown(self.residual_path)}")
        for warning in caught:
            self.terminal.warn(f"Warning: {warning.message}")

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
            _show_summary(self.terminal.out, result)
        self.say()
        if rows_file:
            self.say(f"Estimates for every row: {locations.shown(rows_file)}")

    def standings(self, found: "Comparison", is_lone_search: bool = False) -> None:
        out, err = self.terminal.out, self.terminal.err
        found = replace(found, sweep=in_plain_text(found.sweep))
        if self.is_table and is_lone_search:
            search = found.searches[0]
            out.table(
                ranking_tables.search_table(search.key, search.metric, search.entries, search.best)
            )
        elif self.is_table:
            _show_standings(out, found.sweep, found.rankings)
        _show_failures(out if self.is_table and not is_lone_search else err, found)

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
        report.build_report(sweep, self.report_folder, self.settings["export"], self.terminal.warn)
        self.say(f"Report: {locations.shown(self.report_folder / 'index.html')}")
        # With format=json, the standard output is kept for the JSON lines.
        screen = self.terminal.out if self.is_table else self.terminal.err
        for path in report.exported_files(self.report_folder) if self.settings["export"] else ():
            screen.say(f"Figure: {locations.shown(path)}", is_folded=False)

    @property
    def _store(self) -> str:
        address = self.workspace.address
        return locations.shown(address.database) if address and address.database else str(address)


def show_notes(screen: Screen, notes: Iterable[Note]) -> None:
    for note in notes:
        word, style = ("Warning", "yellow") if note.is_warning else ("Note", "")
        screen.say(f"{word}: {note.message}", style, indent="  ")


def _show_summary(screen: Screen, result: Result) -> None:
    screen.say(summary.headline(result), "bold")
    if "reading" in result.facts:
        screen.say(result.facts["reading"])
    screen.say()
    if "equation" in result.facts:
        screen.say(f"{result.facts['equation']}\n", indent="    ")
    estimates = summary.parameters_table(result, MOST_PARAMETERS)
    screen.table(estimates, rest=", which format=json lists")
    whole, others = listing(taps.lines(result)), (summary.metrics_table, summary.facts_table)
    shown = [table for table in (whole, *(make(result) for make in others)) if table.columns]
    for table in shown:
        if estimates.columns or table is not shown[0]:
            screen.say()
        screen.table(table)
    if result.notes:
        screen.say()
        show_notes(screen, result.notes)


def _show_standings(screen: Screen, sweep: Sweep, rankings: list[Ranking]) -> None:
    if sweep.title:
        screen.say(sweep.title, "bold")
    if sweep.question:
        screen.say(sweep.question)
    if sweep.title or sweep.question:
        screen.say()
    if 1 < len(rankings) == len(sweep.records):
        _show_scenarios(screen, rankings)
    elif len(rankings) == 1 or len(sweep.records) + 3 * len(rankings) <= MOST_LINES:
        _show_rankings(screen, rankings)
    else:
        _show_league(screen, rankings)
    screen.say(sweep.finding or general_verdict(rankings), "bold")
    for remark in filter(None, [against_baselines(rankings), sweep.no_finding]):
        screen.say(remark)
    for message in in_brief(rankings, "warning"):
        screen.say(f"Warning: {message}", "yellow", indent="  ")
    screen.say()


def _show_rankings(screen: Screen, rankings: list[Ranking]) -> None:
    for ranking in rankings:
        screen.say(ranking.scenario, "bold")
        screen.table(ranking_tables.results_table([ranking], is_terse=True).abridged(MOST_ROWS))
        if ranking.baseline and len(rankings) > 1:
            screen.say(f"  {ranking.against_baseline}", indent="  ")
        screen.say()


def _show_league(screen: Screen, rankings: list[Ranking]) -> None:
    """In place of a table for each scenario."""
    tables = [ranking_tables.scenarios_table(rankings)]
    if standings := league(rankings):
        tables.append(ranking_tables.league_table(standings, []))
    for table in tables:
        screen.say(table.title, "bold")
        screen.table(table.abridged(MOST_ROWS))
        screen.say(table.caption, "dim")
        screen.say()


def _show_scenarios(screen: Screen, rankings: list[Ranking]) -> None:
    """A sweep over data alone: one table, since no run has a rival on its own data."""

    def order(ranking: Ranking) -> tuple[bool, str, float]:
        (entry,) = ranking.entries
        return not entry.is_clean, ranking.metric, ranking.info.loss(entry.score or 0)

    ordered = sorted(rankings, key=order)
    screen.table(ranking_tables.results_table(ordered, is_terse=True).abridged(MOST_ROWS))
    for ranking in ordered[:MOST_ROWS]:
        if ranking.baseline:
            screen.say(f"{ranking.scenario}: {ranking.against_baseline}", indent="  ")
    screen.say()


def _show_failures(screen: Screen, found: "Comparison") -> None:
    """Each message once, with the runs that it stopped."""
    stopped = defaultdict(list)
    failures = any(record.result.status == "failed" for record in found.records)
    rankings = found.rankings if failures else []
    for ranking in rankings:
        where = f" on {ranking.scenario}" if len(rankings) > 1 else ""
        for entry in ranking.entries:
            if entry.record.result.status == "failed":
                stopped[entry.record.result.error].append(entry.label + where)
    for message, labels in list(stopped.items())[:MOST_MESSAGES]:
        screen.say(f"Failed: {listed(labels)}: {message}", "red", indent="  ")
    if len(stopped) > MOST_MESSAGES:
        screen.say(f"The report has {len(stopped) - MOST_MESSAGES} more such messages.")
