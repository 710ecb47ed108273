"""Compute a report's runs again, and compare them with its results.csv."""

import csv
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rlslab import registry
from rlslab.errors import InputError
from rlslab.lab.compute import compute_all
from rlslab.lab.plan import Plan
from rlslab.progress import Progress, chosen_progress
from rlslab.ranking import naming
from rlslab.ranking.ranking import magnitude
from rlslab.report.manifest import Run, find_data, read_manifest, sha256
from rlslab.report.table import RESULTS, TIMING, result_row
from rlslab.result import Result, RunSpec
from rlslab.result_types import derived_key
from rlslab.settings import to_float
from rlslab.text import counted, listed, shortened, spreadsheet_safe
from rlslab.tracking import provenance
from rlslab.tracking.outbox import Ticket
from rlslab.tracking.record import Record

MOST_PER_RUN = 5
TOLERANCE = 1e-6
# Rounding as a share of the quantities that a number is a small difference of.
_ROUNDING = 1e-12
# An error's wording holds paths, and may improve from one release to the next.
_IGNORED = {TIMING, "error"}

Row = dict[str, str]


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
    tolerance: float = TOLERANCE,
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

    def _stored_rows(self) -> dict[float, Row]:
        header, rows = _read_rows(self.folder)
        expected = self.manifest.columns
        for fate, names in (
            ("lost", [name for name in expected if name not in header]),
            ("gained", [name for name in header if name not in expected]),
        ):
            if names:
                self._say(f"{RESULTS} has {fate} the column {listed(names)}.", is_fault=True)
        numbers = {run.run for run in self.manifest.runs}
        stored: dict[float, Row] = {}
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
            runs, plans = [ready[i][0] for i in positions], [Plan(ready[i][1]) for i in positions]
            if files := [str((self.folder / name).absolute()) for name in runs[0].plugin_files]:
                records = _with_own_plugins(plans, files)
            else:
                records = compute_all([plan.checked() for plan in plans], None)
            yield from zip(runs, records, strict=True)

    def _compare(self, run: Run, fresh: Record, row: Row) -> None:
        record = Record(replace(fresh.result, spec=run.spec), run.run_id)
        record.label, record.scenario = run.label, run.scenario
        columns = self.manifest.columns
        found = list(_differences(row, run.run, record, columns, self.tolerance))
        for difference in found[:MOST_PER_RUN]:
            self._say(f"{_title(run)}: {difference}.")
        if len(found) > MOST_PER_RUN:
            self._say(f"{_title(run)}: {counted(len(found) - MOST_PER_RUN, 'more difference')}.")
        self.outcome.differences += len(found)


def _with_own_plugins(plans: Sequence[Plan], files: list[str]) -> Iterator[Record]:
    """In a worker, since two sets of files may register the same name."""
    from rlslab.lab.workers import Queue, supervise

    runs = [(Ticket(str(i)), plan) for i, plan in enumerate(plans)]
    records: dict[str, Record] = {}
    with TemporaryDirectory() as queue_folder, TemporaryDirectory() as outbox:
        queue = Queue(Path(queue_folder))
        queue.fill(runs, Path(outbox), files)
        with queue.collecting(lambda done: records.update({done.ticket.key: done.unpack()[1]})):
            supervise(queue, 0)
    for ticket, planned in runs:
        yield records.get(ticket.key) or planned.failure("the plugin's process crashed")


def _is_built_in(title: str) -> bool:
    kind, _, name = title.partition(":")
    return (plugin := registry.get(kind, name)) is not None and plugin.is_built_in()


def _title(run: Run) -> str:
    return f"Run {run.run} ({run.label or run.spec.estimator} on {run.scenario or run.spec.data})"


def _read_rows(folder: Path) -> tuple[list[str], list[Row]]:
    """The header and the rows of results.csv, as text."""
    path = folder / RESULTS
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            # A matrix among the settings can be longer than the module's default limit.
            csv.field_size_limit(max(csv.field_size_limit(), path.stat().st_size))
            reader = csv.DictReader(file, restval="")
            header, rows = list(reader.fieldnames or ()), list(reader)
    except (OSError, UnicodeError, csv.Error) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"'{path}' cannot be read ({cause}). Get an intact copy.") from None
    if "run" not in header:
        raise InputError(f"'{path}' has no column 'run', so it is damaged. Get an intact copy.")
    return header, rows


def _differences(
    stored: Row, number: int, record: Record, columns: list[str], tolerance: float
) -> Iterator[str]:
    """A phrase for each of `columns` in which the stored row and the record disagree."""
    result, fresh = record.result, result_row(number, record)
    was = stored.get("status")
    if was != result.status and "failed" in (was, result.status):
        cause = f" ({shortened(result.error, 400)})" if result.error else ""
        yield f"status is {_shown(was)} in {RESULTS}, but now {result.status}{cause}"
        return
    floors = _floors(result)
    for column in columns:
        if column in _IGNORED or column not in stored:
            continue
        value = fresh.get(column)
        is_found = column in result.metrics or column.startswith(("theta", "stderr.", "derived"))
        floor = floors.get(column, floors.get(column.partition(".")[0], 0.0))
        if not _agree(stored[column], value, tolerance if is_found else _ROUNDING, floor):
            yield f"{column} is {_shown(stored[column])} in {RESULTS}, but now {_shown(value)}"


def _floors(result: Result) -> Mapping[str, float]:
    """How far rounding alone can move each kind of number, however near 0 it lies."""
    parameter = _ROUNDING * magnitude(result, "param_error")
    output = _ROUNDING * magnitude(result, "prediction_error")
    spread = math.sqrt(result.metrics.get("innovation_var") or 0.0)
    # On exact data the innovations are nothing but rounding. So is their correlation, and so is
    # an intercept of 0, which has the units of y.
    is_exact = spread <= output
    parameter += output * is_exact
    # A derived quantity has a unit of its own, and its formula may magnify the rounding.
    derived = {
        derived_key(name, part): 1e3 * _ROUNDING * abs(facts["value"] or 0.0)
        for name, facts in result.facts.get("derived", {}).items()
        for part in facts
    }
    return {
        **derived,
        "derived_error": 1e3 * _ROUNDING,
        **dict.fromkeys(["theta", "theta_imag", "stderr", "param_error"], parameter),
        **dict.fromkeys(["prediction_error", "holdout_prediction_error"], output),
        **dict.fromkeys(["holdout_simulation_error", "interval_width"], output),
        "interval_coverage": math.inf if is_exact else 0.0,
        "innovation_mean": output + _ROUNDING * spread,
        "innovation_var": output * (output + 2 * spread),
        "innovation_lag1": math.inf if is_exact else _ROUNDING + output / spread,
        "nis": _ROUNDING,
    }


def _agree(stored: str, value: Any, tolerance: float, floor: float) -> bool:
    text = _text(value)
    # A setting of nan or -inf is a number in the table, but text in the manifest.
    if floor == math.inf or spreadsheet_safe(stored or "nan") == spreadsheet_safe(text or "nan"):
        return True
    if isinstance(value, bool):
        return stored.lower() == text.lower()
    return math.isclose(to_float(stored), to_float(text), rel_tol=tolerance, abs_tol=floor)


def _text(value: Any) -> str:
    """A value as results.csv holds it."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, str):
        return spreadsheet_safe(value).encode(errors="replace").decode()
    return str(value)


def _shown(value: Any) -> str:
    return shortened(_text(value), 80) or "empty"
