"""`rlslab reproduce DIR`: compute a report's runs again and compare them with results.csv."""

import argparse
import multiprocessing
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from rich.console import Console
from rich.progress import track

from rlslab import registry, runner
from rlslab.errors import InputError, RlslabError
from rlslab.report import comparison, naming
from rlslab.report.manifest import Manifest, Run, read_manifest, sha256
from rlslab.report.relocation import find_data
from rlslab.report.table import RESULTS
from rlslab.report.text import counted, listed, shortened
from rlslab.result import Result, RunSpec
from rlslab.settings import to_float
from rlslab.tracking import provenance
from rlslab.tracking.record import Record

MOST_PER_RUN = 5

Outcome = tuple[Result, dict[str, str]]
"""A result, and the hashes of the plugin sources from outside rlslab that made it."""


def main(argv: list[str]) -> int:
    options = _parser().parse_args(argv)
    folder = options.folder.parent if options.folder.is_file() else options.folder
    if options.data and not options.data.is_dir():
        raise InputError(f"--data is '{options.data}', which is no folder. Name the data's folder.")
    if not 0 <= options.tolerance < 1:
        raise InputError(f"--tolerance is {options.tolerance}, but must be from 0 to below 1.")
    manifest = read_manifest(folder)
    check = Reproduction(manifest, folder, options.data, options.tolerance)
    check.run()
    runs = counted(len(manifest.runs), "run")
    if check.faults:
        print(f"Not reproduced: {counted(check.faults, 'difference')} in a report of {runs}.")
    else:
        print(f"Reproduced: every number of {runs} agrees with {RESULTS}, timings aside.")
    return int(check.faults > 0)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m rlslab reproduce",
        description="Compute a report's runs again and compare them with its results.csv. "
        "This runs any plugin files in the report's folder.",
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="the report's folder")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="where the data files are now")
    parser.add_argument(
        "--tolerance",
        type=float,
        default=comparison.TOLERANCE,
        help="the relative difference that still counts as rounding (default: %(default)g)",
    )
    return parser


class Reproduction:
    """Prints what it finds as it goes, and counts the differences in `faults`."""

    def __init__(
        self, manifest: Manifest, folder: Path, data_folder: Path | None, tolerance: float
    ) -> None:
        self.manifest, self.folder = manifest, folder
        self.data_folder, self.tolerance = data_folder, tolerance
        self.faults = 0
        self._said: set[str] = set()

    def run(self) -> None:
        rows = self._stored_rows()
        self._compare_versions()
        specs = {run.run: spec for run in self.manifest.runs if (spec := self._ready(run))}
        ready = [run for run in self.manifest.runs if run.run in specs]
        console = Console(stderr=True)
        outcomes = track(
            self._recomputed(ready, specs),
            "Computing again",
            total=len(ready),
            console=console,
            transient=True,
            disable=not console.is_terminal,
        )
        for run, (result, sources) in outcomes:
            for plugin, digest in sources.items():
                if run.plugin_sources.get(plugin, digest) != digest and not run.plugin_files:
                    self._say(f"The source of the plugin {plugin} has changed.", is_fault=True)
            if run.run in rows:
                self._compare(run, result, rows[run.run])

    def _say(self, message: str, is_fault: bool = False) -> None:
        if message not in self._said:
            self._said.add(message)
            self.faults += is_fault
            print(shortened(message, 2000), flush=True)

    def _stored_rows(self) -> dict[float, comparison.Row]:
        header, rows = comparison.read_rows(self.folder)
        expected = self.manifest.columns
        for fate, names in (
            ("lost", [name for name in expected if name not in header]),
            ("gained", [name for name in header if name not in expected]),
        ):
            if names:
                self._say(f"{RESULTS} has {fate} the column {listed(names)}.", is_fault=True)
        numbers = {run.run for run in self.manifest.runs}
        stored: dict[float, comparison.Row] = {}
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

    def _recomputed(
        self, runs: Sequence[Run], specs: dict[int, RunSpec]
    ) -> Iterator[tuple[Run, Outcome]]:
        for positions in naming.grouped(tuple(run.plugin_files) for run in runs):
            group = [runs[i] for i in positions]
            files = [self.folder / name for name in group[0].plugin_files]
            if not files:
                yield from ((run, recompute(specs[run.run], [])) for run in group)
                continue
            # A process for each set of files, since two sets may register the same name.
            with ProcessPoolExecutor(
                1,
                multiprocessing.get_context("spawn"),
                initializer=signal.signal,
                initargs=(signal.SIGINT, signal.SIG_DFL),
            ) as worker:
                for run in group:
                    try:
                        outcome = worker.submit(recompute, specs[run.run], files).result()
                    except BrokenExecutor:
                        outcome = _failed(run.spec, "the plugin's process crashed")
                    yield run, outcome

    def _compare(self, run: Run, result: Result, row: comparison.Row) -> None:
        record = Record(replace(result, spec=run.spec), run.run_id)
        record.label, record.scenario = run.label, run.scenario
        columns = self.manifest.columns
        found = list(comparison.differences(row, run.run, record, columns, self.tolerance))
        for difference in found[:MOST_PER_RUN]:
            self._say(f"{_title(run)}: {difference}.")
        if len(found) > MOST_PER_RUN:
            self._say(f"{_title(run)}: {counted(len(found) - MOST_PER_RUN, 'more difference')}.")
        self.faults += len(found)


def recompute(spec: RunSpec, plugin_files: Sequence[Path]) -> Outcome:
    try:
        for file in plugin_files:
            registry.load_plugin_file(file)
        job = runner.prepare(spec)
        own = tuple(
            f"{plugin.kind}:{plugin.name}"
            for plugin in (job.estimator, job.data)
            if type(plugin).__module__.partition(".")[0] == "rlslab"
        )
        sources = provenance.provenance_of(job).plugin_sources
        return runner.run(job), {name: hash for name, hash in sources.items() if name not in own}
    except RlslabError as error:
        return _failed(spec, str(error))
    except Exception as error:  # A plugin can fail in any way, as it may have the first time.
        return _failed(spec, f"{type(error).__name__}: {error}")


def _failed(spec: RunSpec, error: str) -> Outcome:
    return Result(spec, status="failed", error=error), {}


def _title(run: Run) -> str:
    return f"Run {run.run} ({run.label or run.spec.estimator} on {run.scenario or run.spec.data})"
