"""Compute a report's runs again, and compare them with its results.csv."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from rlslab import registry
from rlslab.errors import InputError
from rlslab.lab import differences
from rlslab.lab.compute import compute_all
from rlslab.lab.differences import find_data
from rlslab.lab.plan import Plan, plan
from rlslab.lab.request import Request
from rlslab.progress import Progress, chosen_progress
from rlslab.ranking import naming
from rlslab.report.manifest import Run, read_manifest, sha256
from rlslab.report.table import RESULTS
from rlslab.result import RunSpec
from rlslab.settings import to_float
from rlslab.text import counted, listed, shortened
from rlslab.tracking import provenance
from rlslab.tracking.outbox import Ticket
from rlslab.tracking.record import Record

MOST_PER_RUN = 5


@dataclass
class Reproduction:
    """What `reproduce` found. It is true if every number agrees."""

    runs: int
    differences: int = 0
    findings: list[str] = field(default_factory=list)
    """Each difference, and remarks such as that a package's version has changed."""

    def __bool__(self) -> bool:
        return self.differences == 0

    @property
    def verdict(self) -> str:
        runs = counted(self.runs, "run")
        if self.differences:
            return (
                f"Not reproduced: {counted(self.differences, 'difference')} in a report of {runs}."
            )
        return f"Reproduced: every number of {runs} agrees with {RESULTS}, timings aside."


def reproduce(
    folder: str | os.PathLike[str],
    *,
    data: str | os.PathLike[str] | None = None,
    tolerance: float = differences.TOLERANCE,
    progress: bool | Progress = True,
    on_finding: Callable[[str], None] = lambda finding: None,
) -> Reproduction:
    """Compute a report's runs again and compare them. This runs any plugin files in its folder.

    Parameters
    ----------
    folder : str or path
        The report's folder.
    data : str or path, optional
        The folder in which the data files are now.
    tolerance : float
        The relative difference that still counts as rounding.
    progress : bool or function
        Show a bar on a terminal or in a notebook, or call `progress(done, total)`.
    on_finding : function
        Called with each finding as it is made.
    """
    folder = Path(folder).parent if Path(folder).is_file() else Path(folder)
    if data and not Path(data).is_dir():
        raise InputError(f"'{data}' is no folder. Name the folder that holds the data files.")
    if not 0 <= tolerance < 1:
        raise InputError(f"The tolerance is {tolerance}, but must be from 0 to below 1.")
    check = _Check(folder, Path(data) if data else None, tolerance, on_finding)
    with chosen_progress(progress, "Computing again") as update:
        check.run(update)
    return check.outcome


class _Check:
    def __init__(
        self, folder: Path, data_folder: Path | None, tolerance: float, tell: Callable[[str], None]
    ) -> None:
        self.folder, self.data_folder, self.tolerance = folder, data_folder, tolerance
        self.manifest, self.tell = read_manifest(folder), tell
        self.outcome = Reproduction(len(self.manifest.runs))

    def run(self, progress: Progress) -> None:
        rows = self._stored_rows()
        self._compare_versions()
        ready = [(run, spec) for run in self.manifest.runs if (spec := self._ready(run))]
        for done, (run, record) in enumerate(self._recomputed(ready), start=1):
            for plugin, digest in record.provenance.plugin_sources.items():
                is_changed = run.plugin_sources.get(plugin, digest) != digest
                if is_changed and not run.plugin_files and not _is_built_in(plugin):
                    self._say(f"The source of the plugin {plugin} has changed.", is_fault=True)
            if run.run in rows:
                self._compare(run, record, rows[run.run])
            progress(done, len(ready))

    def _say(self, message: str, is_fault: bool = False) -> None:
        if (finding := shortened(message, 2000)) not in self.outcome.findings:
            self.outcome.findings.append(finding)
            self.outcome.differences += is_fault
            self.tell(finding)

    def _stored_rows(self) -> dict[float, differences.Row]:
        header, rows = differences.read_rows(self.folder)
        expected = self.manifest.columns
        for fate, names in (
            ("lost", [name for name in expected if name not in header]),
            ("gained", [name for name in header if name not in expected]),
        ):
            if names:
                self._say(f"{RESULTS} has {fate} the column {listed(names)}.", is_fault=True)
        numbers = {run.run for run in self.manifest.runs}
        stored: dict[float, differences.Row] = {}
        for position, row in enumerate(rows, start=1):
            number = to_float(row["run"])
            if number in numbers and number not in stored:
                stored[number] = row
            else:
                self._say(f"Row {position} of {RESULTS} (run {row['run']}) was added.", True)
        for run in self.manifest.runs:
            if run.run not in stored:
                self._say(f"{_title(run)} has no row in {RESULTS}.", is_fault=True)
        return stored

    def _compare_versions(self) -> None:
        installed = provenance.versions()
        for run in self.manifest.runs:
            for package, version in run.versions.items():
                if (here := installed.get(package, "unknown")) != version:
                    self._say(f"Version differs: {package} was {version}, and is {here} here.")
            if run.code and run.code != provenance.code_hash():
                self._say("rlslab's own numerical code is not the one that made the report.")

    def _ready(self, run: Run) -> RunSpec | None:
        """What to compute; None if a file that the run needs is gone or cannot be trusted."""
        spec, found = find_data(run, self.folder, self.data_folder)
        is_ready = all(file.path for file in found)
        for file in found:
            if file.path is None:
                remedy = "Put it beside the report, or name its folder with --data."
                self._say(f"The data file '{file.recorded}' is missing. {remedy}", is_fault=True)
            elif not file.is_intact:
                self._say(f"The data file '{file.path}' has changed.", is_fault=True)
            elif file.path != Path(file.recorded):
                self._say(f"Reading '{file.path}', an exact copy of '{file.recorded}'.")
        for name, digest in run.plugin_files.items():
            path = self.folder / name
            if path.is_file() and sha256(path.read_bytes()) == digest:
                self._say(f"Running the plugin file '{path}', which came with the report.")
            else:
                fate = "has changed, and is not run" if path.is_file() else "is missing"
                self._say(f"The plugin file '{path}' {fate}.", is_fault=True)
                is_ready = False
        return spec if is_ready else None

    def _recomputed(self, ready: Sequence[tuple[Run, RunSpec]]) -> Iterator[tuple[Run, Record]]:
        for positions in naming.grouped(tuple(run.plugin_files) for run, _ in ready):
            runs, requests = (
                [ready[i][0] for i in positions],
                [Request(ready[i][1]) for i in positions],
            )
            if files := [str((self.folder / name).absolute()) for name in runs[0].plugin_files]:
                records = _with_own_plugins(requests, files)
            else:
                records = compute_all([plan(request) for request in requests], None)
            yield from zip(runs, records, strict=True)

    def _compare(self, run: Run, fresh: Record, row: differences.Row) -> None:
        record = Record(replace(fresh.result, spec=run.spec), run.run_id)
        record.label, record.scenario = run.label, run.scenario
        columns = self.manifest.columns
        found = list(differences.differences(row, run.run, record, columns, self.tolerance))
        for difference in found[:MOST_PER_RUN]:
            self._say(f"{_title(run)}: {difference}.")
        if len(found) > MOST_PER_RUN:
            self._say(f"{_title(run)}: {counted(len(found) - MOST_PER_RUN, 'more difference')}.")
        self.outcome.differences += len(found)


def _with_own_plugins(requests: Sequence[Request], files: list[str]) -> Iterator[Record]:
    """In a worker, since two sets of files may register the same name."""
    from rlslab.lab.workers import Queue, supervise

    runs = [(Ticket(str(i)), Plan(request, request.spec)) for i, request in enumerate(requests)]
    records: dict[str, Record] = {}
    with TemporaryDirectory() as queue_folder, TemporaryDirectory() as outbox:
        queue = Queue(Path(queue_folder))
        queue.fill(runs, [range(len(runs))], Path(outbox), files, None)
        with queue.collecting(lambda done: records.update({done.ticket.key: done.unpack()[1]})):
            supervise(queue, 0)
    for ticket, planned in runs:
        yield records.get(ticket.key) or planned.failure("the plugin's process crashed")


def _is_built_in(title: str) -> bool:
    kind, _, name = title.partition(":")
    return (plugin := registry.get(kind, name)) is not None and plugin.is_built_in()


def _title(run: Run) -> str:
    return f"Run {run.run} ({run.label or run.spec.estimator} on {run.scenario or run.spec.data})"
