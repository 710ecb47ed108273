"""A sweep, a study or a search: reuse what is stored, compute the rest, rank and report."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from rlslab.cli import locations, single, standings
from rlslab.cli.config import notes_on_unused
from rlslab.cli.execute import compute_or_fail
from rlslab.cli.json_output import json_line
from rlslab.cli.launch import Launcher
from rlslab.cli.plan import Planned, refuse_hopeless, with_lambda
from rlslab.cli.request import Request
from rlslab.cli.search import Search, search_all
from rlslab.cli.summary import show_notes, show_summary
from rlslab.cli.terminal import Terminal
from rlslab.report.text import counted
from rlslab.tracking.outbox import PendingResult, Ticket
from rlslab.tracking.provenance import digest
from rlslab.tracking.record import Record, Sweep
from rlslab.tracking.tracker import Tracker


class SweepCommand:
    def __init__(self, request: Request, planned: list[Planned], terminal: Terminal) -> None:
        self.request, self.planned, self.terminal = request, planned, terminal
        self.config = request.config
        self.is_table = self.config["format"] == "table"
        self.launcher = Launcher(request)
        self.report_folder = locations.new_report_folder(self.config)
        key = digest([(r.key, r.is_search, r.point.label, r.point.scenario) for r in planned])
        stem = re.sub(r"\W", "_", request.study.name)[:60] or "sweep"
        self.ticket = Ticket("", key, f"{stem}-{key[:8]}", self.config["fresh"])
        self.records: dict[str, Record] = {}
        self.reused: set[str] = set()
        self.expected = 0
        self.progress: Callable[[int, int], None] = lambda done, total: None

    def run(self) -> int:
        request, study, output_dir = self.request, self.request.study, self.output_dir
        refuse_hopeless(self.planned)
        locations.check_output_dir(self.config)
        idle = set.intersection(*(run.unused for run in self.planned)) & request.choices.keys()
        show_notes(self.terminal.err, notes_on_unused(idle, "The chosen estimator"))
        sweep = Sweep([], request.command, study.title, study.question)
        with (
            self._alone(),
            Tracker(request.address, output_dir, self.terminal.warn) as self.tracker,
            self.terminal.progress("Sweeping", counted=True) as self.progress,
        ):
            self.progress(0, len(self.planned))
            self.tracker.connect()
            self.tracker.begin_sweep(self.ticket, sweep)
            records = self._obtain([run for run in self.planned if not run.is_search], self._emit)
            searches = self._search([run for run in self.planned if run.is_search])
            if request.is_sweep:
                plain, best = iter(records), iter(search.best for search in searches)
                records = [next(best if run.is_search else plain) for run in self.planned]
            sweep = replace(sweep, records=records or searches[0].records)
            self.tracker.end_sweep(sweep)
        if request.is_sweep:
            self._finish_sweep(sweep)
        else:
            self._finish_search(sweep, searches[0])
        has_failed = any(record.result.status == "failed" for record in sweep.records)
        return int(has_failed or self.tracker.is_down)

    @property
    def output_dir(self) -> Path:
        return locations.output_dir(self.config)

    def _obtain(
        self, planned: Sequence[Planned], emit: Callable[[Record, bool], None] | None = None
    ) -> list[Record]:
        """A record for each run, from this command, from the store, or computed now."""
        keys = [run.key for run in planned]
        wanted: dict[str, Planned] = {}
        for key, run in zip(keys, planned, strict=True):
            if key not in self.records:
                wanted.setdefault(key, run)
        self.expected += len(wanted)

        def accept(key: str, record: Record) -> None:
            self.records[key] = record
            if emit is not None:
                emit(_named(record, wanted[key]), key in self.reused)
            self.progress(len(self.records), self.expected)

        def receive(pending: PendingResult) -> None:
            ticket, record = self.tracker.deliver(pending)
            accept(ticket.key, record)

        stored = {} if self.config["fresh"] else self.tracker.reusable(wanted.keys())
        self.reused |= stored.keys()
        outbox, remote = self.tracker.outbox, []
        for key, run in wanted.items():
            ticket, record = replace(self.ticket, key=key), run.record
            if key in stored:
                accept(key, stored[key])
            elif run.error is None and not self.launcher.is_serial:
                remote.append((ticket, record))
            else:
                if run.error is None:
                    record = compute_or_fail(record, self.terminal.err.say, self.config["threads"])
                receive(PendingResult.pack(outbox.folder, ticket, record))
        if remote:
            self.launcher.run(remote, outbox, receive)
        return [_named(self.records[key], run) for key, run in zip(keys, planned, strict=True)]

    def _search(self, planned: Sequence[Planned]) -> list[Search]:
        def evaluate(wanted: list[tuple[int, float]]) -> list[Record]:
            return self._obtain([with_lambda(self.request, planned[i], lam) for i, lam in wanted])

        searches = search_all(len(planned), evaluate) if planned else []
        for search in searches if self.request.is_sweep else ():
            self._emit(search.best, self._is_reused(search.best), search=search.curve())
        return searches

    def _is_reused(self, record: Record) -> bool:
        return any(self.records[key].run_id == record.run_id for key in self.reused)

    def _emit(self, record: Record, reused: bool, **more: object) -> None:
        if not self.is_table:
            line = json_line(record, reused=reused, report=self.report_folder, **more)
            self.terminal.out.line(line)

    def _finish_sweep(self, sweep: Sweep) -> None:
        if self.is_table:
            standings.show_standings(self.terminal.out, sweep)
            self.terminal.out.say()
        standings.show_failures(self.terminal.out if self.is_table else self.terminal.err, sweep)
        if self.is_table:
            self._show_count()
        single.write_report(sweep, self.report_folder, self.config, self.terminal)

    def _finish_search(self, sweep: Sweep, search: Search) -> None:
        best, out = search.best, self.terminal.out
        standings.show_failures(self.terminal.err, sweep)
        if self.is_table:
            standings.show_curve(out, search)
            self._show_count()
        single.write_report(sweep, self.report_folder, self.config, self.terminal)
        rows_file = None
        if best.result.measured:
            # Only now is it known whose rows are worth writing.
            again = with_lambda(self.request, self.planned[0], best.config["lambda"])
            _, rows_file = single.compute_with_rows(self.request, again.record, self.terminal)
        self._emit(best, self._is_reused(best), search=search.curve(), rows_file=rows_file)
        if self.is_table and best.result.status != "failed":
            out.say()
            show_summary(out, best.result)
            out.say()
            single.show_path(self.terminal, "Estimates for every row", rows_file)
            single.show_stored(self.terminal, self.request, best)

    def _show_count(self) -> None:
        count = counted(len(self.records), "run")
        if self.request.address is None or self.tracker.is_down:
            stored = sum(record.run_id is not None for record in self.records.values())
            self.terminal.out.say(f"{count}, {stored or 'none'} of them stored.")
            return
        count += f" ({len(self.reused):,} reused)" if self.reused else ""
        place = single.store_name(self.request)
        self.terminal.out.say(f"{count} stored in {place} as {self.ticket.sweep_name}")

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """The same sweep started twice takes turns, so that the second one reuses the first."""
        lock = FileLock(self.output_dir / "pending" / f".{self.ticket.sweep_name}.lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            self.terminal.warn("The same sweep is already running here. Waiting for it to end.")
            lock.acquire()
        try:
            yield
        finally:
            lock.release()


def _named(record: Record, run: Planned) -> Record:
    """A run may serve several contenders, in this study or in others."""
    return replace(record, label=run.point.label, scenario=run.point.scenario)
