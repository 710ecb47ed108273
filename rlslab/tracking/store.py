"""Records and sweeps as MLflow runs. A sweep is the parent of the runs that it computed."""

import shutil
import time
import uuid
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from rlslab.errors import InputError, RlslabError, suggest
from rlslab.tracking import artifacts, codec, tags
from rlslab.tracking.address import HOME, Address
from rlslab.tracking.catalogue import Catalogue, ClientCatalogue, Experiment, Run
from rlslab.tracking.connection import open_client, open_database
from rlslab.tracking.entries import RunEntries
from rlslab.tracking.failures import (
    RefusedError,
    StoreError,
    StoreWarning,
    detail_of,
    is_outage,
    is_refusal,
    store_errors,
)
from rlslab.tracking.record import Record, Sweep
from rlslab.tracking.scope import Scope, entered

if TYPE_CHECKING:
    from mlflow import MlflowClient

    from rlslab.tracking.tables import Tables

_FEW = 30
"""Up to this many runs are asked for one by one, and more by listing them all."""
_SWEEP_FILE = "sweep.json"
_SWEEP_TEXTS = ("command", "title", "question", "rank_by", "finding", "no_finding", "first_figure")


class UnreadableError(InputError):
    """The files of one run cannot be read, although the store works."""


def warn_by_default(message: str) -> None:
    warnings.warn(message, StoreWarning, stacklevel=2)


class Store:
    """One experiment of an MLflow store. Its methods raise `StoreError` if the store fails.

    Without `create`, neither opening nor reading changes anything. `warn` hears of runs that
    are left out.
    """

    def __init__(
        self, address: Address, create: bool = True, warn: Callable[[str], None] = warn_by_default
    ) -> None:
        self.address, self.warn, self._may_create = address, warn, create
        self._last_start = 0
        with store_errors(address):
            if not create and address.database is not None and not address.database.is_file():
                raise InputError(
                    f"There is no store at {address}. Make a run first, or name the output_dir "
                    "or tracking.uri that holds your runs."
                )
            self.database = open_database(address, create)
        with self._calling():
            self._catalogue: Catalogue = self._tables or ClientCatalogue(self.client)
            experiment = self._experiment(create)
            self.experiment_id = experiment.id
            self._is_location_chosen = artifacts.was_chosen(address, experiment.artifact_location)
            if create and self.database and address.database:
                # For MLflow's own tools, which trust the recorded paths.
                artifacts.record_locations(self.database, artifacts.moved_runs(self.database))

    @cached_property
    def client(self) -> "MlflowClient":
        """Opened late, since a database needs it only for rare work."""
        return open_client(self.address, self.database, self._may_create)

    @cached_property
    def _tables(self) -> "Tables | None":
        if self.database is None:
            return None
        from rlslab.tracking.tables import Tables

        return Tables(self.database)

    def search(self, wanted: Mapping[str, str]) -> list[Run]:
        """See `Catalogue.search`."""
        with self._calling():
            return self._catalogue.search(self.experiment_id, wanted)

    def runs_with_keys(self, keys: Collection[str]) -> list[Run]:
        if len(keys) <= _FEW:
            return [run for key in keys for run in self.search({tags.KIND: "run", tags.KEY: key})]
        runs = self.search({tags.KIND: "run"})
        return [run for run in runs if run.tags.get(tags.KEY) in keys]

    def owns(self, run: Run) -> bool:
        """Whether this user made the run from this output_dir."""
        return run.tags.get(tags.OWNER, HOME) == self.address.owner

    def add(
        self,
        record: Record,
        files: Path,
        marks: Mapping[str, str],
        sweep_size: int = 1,
        swept: Sequence[str] = (),
    ) -> str:
        """Store a run, whose `files` are written already. It counts only once it has ended."""
        marks = {tags.KIND: "run", tags.OWNER: self.address.owner, **marks}
        # Runs are listed by their start, so no two may share a millisecond.
        self._last_start = max(_now(), self._last_start + 1)
        run = RunEntries.of(record, marks, self._last_start, sweep_size, swept)
        with self._calling() as scope:
            try:
                if self._tables and not self._is_location_chosen:
                    return self._insert(self._tables, run, files.iterdir())
                return self._log(run, files, scope)
            except Exception as error:
                if is_refusal(scope, error):
                    raise RefusedError(detail_of(self.address, error)) from None
                raise

    def end(self, run_id: str, status: str) -> None:
        with self._calling():
            self._catalogue.end(run_id, status, _now())

    def discard(self, run_id: str) -> None:
        """Delete a run that failed or was cut short. One that has finished is always kept."""
        with self._calling():
            run = self._catalogue.run(run_id)
            if run is None or run.status == "FINISHED":
                return
            if run.status == "RUNNING":
                self.end(run_id, "KILLED")
            self.client.delete_run(run_id)

    def load(self, run: Run) -> Record:
        """Raises `UnreadableError` if the run's files are out of reach or damaged."""
        with self._files(run) as folder:
            return replace(codec.read_record(folder), run_id=run.id)

    def records(self, run_ids: Sequence[str] | None = None) -> list[Record]:
        """The runs with these ids, or every run that has ended, as far as they can be read."""
        if run_ids is None:
            return self._load_all(run for run in self.search({tags.KIND: "run"}) if run.has_ended)
        runs = self._runs(run_ids)
        for run_id in run_ids:
            if run_id not in runs:
                raise InputError(
                    f"{self.address} holds no rlslab run '{run_id}', or it was deleted. "
                    "Check the id."
                )
        return self._load_all(runs[run_id] for run_id in run_ids)

    def open_sweep(self, key: str, name: str, writer: str, fresh: bool = False) -> str:
        """The id of the sweep's parent run. The same sweep by the same owner gets the same one."""
        identity = {tags.KIND: "sweep", tags.KEY: key}
        marks = {tags.WRITER: writer, tags.USED: str(_now())}
        with self._calling():
            earlier = [] if fresh else list(filter(self.owns, self.search(identity)))
            if earlier:
                self._catalogue.reopen(earlier[-1].id, marks)
                return earlier[-1].id
            marks |= {**identity, tags.OWNER: self.address.owner}
            if self._tables and not self._is_location_chosen:
                parent = RunEntries(name, "RUNNING", _now(), marks, {}, [])
                return self._insert(self._tables, parent, files=())
            return self._create_run(name, marks)

    def describe_sweep(self, sweep_id: str, sweep: Sweep) -> None:
        """Note why the runs belong together, and which they are: reused ones have other parents."""
        members = [[r.run_id, r.label, r.scenario] for r in sweep.records if r.run_id]
        texts = {name: getattr(sweep, name) for name in _SWEEP_TEXTS}
        with self._calling():
            if (parent := self._catalogue.run(sweep_id)) is None:
                raise StoreError(f"The sweep's run in {self.address} was deleted meanwhile.")
            uri = parent.artifact_uri
            with artifacts.replacing_file(self.address, sweep_id, uri, _SWEEP_FILE) as path:
                codec.write_json(path, {**texts, "runs": members})

    def sweeps(self) -> list[Run]:
        """The parent runs, the one that was used last at the end."""
        return sorted(self.search({tags.KIND: "sweep"}), key=_last_used)

    def sweep(self, name: str) -> Sweep:
        """The latest sweep with this name, id or study's name; "last" means any."""
        sweeps = self.sweeps()
        for run in reversed(sweeps):
            study = run.name.rpartition("-")[0]
            if name in ("last", run.id, run.name, study):
                return self.load_sweep(run)
        names = dict.fromkeys(run.name for run in reversed(sweeps))
        raise InputError(f"{self.address} holds no sweep named '{name}'. {suggest(name, names)}")

    def load_sweep(self, parent: Run) -> Sweep:
        name = parent.name
        try:
            with self._files(parent) as folder:
                stored = codec.read_json(folder / _SWEEP_FILE)
                members = [(run_id, label, scenario) for run_id, label, scenario in stored["runs"]]
                texts = {key: stored[key] for key in _SWEEP_TEXTS if key in stored}
        except UnreadableError as error:
            members, texts = [], {}
            if parent.has_ended:
                self.warn(
                    f"The list of the runs of {name} cannot be read, so any that it reused from "
                    f"other sweeps are left out. {error}"
                )
        if not members:
            # It was killed before it could list its runs.
            children = self.search({tags.KIND: "run", tags.PARENT: parent.id})
            return Sweep(self._load_all(run for run in children if run.has_ended), **texts)
        run_ids = list(dict.fromkeys(run_id for run_id, _, _ in members))
        runs = self._runs(run_ids)
        if deleted := [run_id for run_id in run_ids if run_id not in runs]:
            self.warn(
                f"The sweep {name} lacks {named_runs(deleted)}, deleted from the store. "
                "Run the sweep again to complete it."
            )
        loaded = {record.run_id: record for record in self._load_all(runs.values())}
        records = [
            replace(loaded[run_id], label=label, scenario=scenario)
            for run_id, label, scenario in members
            if run_id in loaded
        ]
        return Sweep(records, **texts)

    def _load_all(self, runs: Iterable[Run]) -> list[Record]:
        records, errors = [], {}
        for run in runs:
            try:
                records.append(self.load(run))
            except UnreadableError as error:
                errors[run.id] = error
        if errors:
            first = next(iter(errors.values()))
            if not records and isinstance(first.__cause__, codec.NewerFormatError):
                raise first
            self.warn(f"Cannot read {named_runs(errors)}, which will be left out. {first}")
        return records

    def _runs(self, run_ids: Sequence[str]) -> dict[str, Run]:
        """Those of these ids that are rlslab's runs and not deleted."""
        many = self.search({tags.KIND: "run"}) if len(run_ids) > _FEW else []
        known = {run.id: run for run in many}
        with self._calling():
            runs = {run_id: known.get(run_id) or self._catalogue.run(run_id) for run_id in run_ids}
        return {i: run for i, run in runs.items() if run and run.tags.get(tags.KIND) == "run"}

    def _insert(self, tables: "Tables", run: RunEntries, files: Iterable[Path]) -> str:
        """The files come first, so that the store never lists a run without them."""
        run_id = uuid.uuid4().hex
        folder = artifacts.own_folder(self.address, run_id)
        try:
            folder.mkdir(parents=True)
            for file in files:
                shutil.copyfile(file, folder / file.name)
            tables.insert(self.experiment_id, run_id, folder.as_uri(), run)
        except BaseException:
            # The transaction may have gone through just before Ctrl-C or a lost connection.
            with suppress(Exception):
                if tables.run(run_id) is None:
                    shutil.rmtree(folder.parent)
            raise
        return run_id

    def _log(self, run: RunEntries, files: Path, scope: Scope) -> str:
        run_id = self._create_run(run.name, run.tags)
        try:
            from mlflow.entities import Metric, Param

            params = [Param(key, text) for key, text in run.params.items()]
            metrics = [Metric(key, value, run.time, step) for key, value, step in run.metrics]
            self.client.log_batch(run_id, metrics, params)
            self.client.log_artifacts(run_id, str(files))
            self.end(run_id, run.status)
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) or is_refusal(scope, error):
                # In a scope of its own, which leaves this one's last answer to be explained.
                with suppress(RlslabError), entered(Scope(self.address)):
                    self.discard(run_id)
            raise
        return run_id

    def _create_run(self, name: str, marks: dict[str, str]) -> str:
        return self.client.create_run(self.experiment_id, tags=marks, run_name=name).info.run_id

    @contextmanager
    def _files(self, run: Run) -> Iterator[Path]:
        """The run's folder. Whatever goes wrong in reading it concerns this run alone."""
        address, run_id, uri = self.address, run.id, run.artifact_uri
        with store_errors(address) as scope:
            try:
                with artifacts.readable_folder(address, run_id, uri) as folder:
                    yield folder
            except codec.NewerFormatError as error:
                raise UnreadableError(str(error)) from error
            except Exception as error:
                if is_outage(scope):
                    raise
                place = artifacts.find_folder(address, run_id, uri) or uri
                is_damaged = isinstance(error, codec.DamagedError)
                cause = type(error.__cause__).__name__ if is_damaged else detail_of(address, error)
                raise UnreadableError(
                    f"The files in '{place}' are missing, damaged or not accessible ({cause}). "
                    "Restore them, or delete the run in MLflow if it is no longer wanted."
                ) from None

    @contextmanager
    def _calling(self) -> Iterator[Scope]:
        try:
            with store_errors(self.address) as scope:
                yield scope
        finally:
            if self.database:
                self.database.release()

    def _experiment(self, create: bool) -> Experiment:
        address, name = self.address, self.address.experiment
        found = self._tables.experiment(name) if self._tables else None
        found = found or self._experiment_by_client(create)
        if found.is_deleted:
            if not create:
                raise StoreError(
                    f"The experiment '{name}' in {address} was deleted. Restore it in MLflow, or "
                    "make a run to start a new one."
                )
            self._rename_deleted(found.id, f"{name} (deleted {_now()})")
            return self._experiment(create)
        return found

    def _experiment_by_client(self, create: bool) -> Experiment:
        address, name = self.address, self.address.experiment
        catalogue = ClientCatalogue(self.client)
        if found := catalogue.experiment(name):
            return found
        if not create:
            names = [experiment.name for experiment in self.client.search_experiments()]
            raise InputError(
                f"{address} holds no experiment '{name}'. Make a run first, or name another "
                f"as tracking.experiment or MLFLOW_EXPERIMENT_NAME. {suggest(name, names)}"
            )
        from mlflow.exceptions import MlflowException

        location = None if address.is_server else address.artifacts.as_uri()
        try:
            return Experiment(self.client.create_experiment(name, location), location or "", False)
        except MlflowException:
            # Another process may have been quicker. If not, the first answer is the cause.
            with entered(Scope(address)):
                found = catalogue.experiment(name)
            if found is None:
                raise
            return found

    def _rename_deleted(self, experiment_id: str, name: str) -> None:
        """A deleted experiment still blocks its name, and MLflow renames only active ones."""
        if self.database:
            statement = "UPDATE experiments SET name = :name WHERE experiment_id = :id"
            self.database.execute(statement, {"name": name, "id": int(experiment_id)})
        else:
            self.client.restore_experiment(experiment_id)
            self.client.rename_experiment(experiment_id, name)
            self.client.delete_experiment(experiment_id)


def named_runs(run_ids: Collection[str]) -> str:
    """For a message: "run ID", or "5 runs (ID, ID, ID, …)"."""
    shown = ", ".join(list(run_ids)[:3]) + (", …" if len(run_ids) > 3 else "")
    return f"run {shown}" if len(run_ids) == 1 else f"{len(run_ids):,} runs ({shown})"


def _last_used(parent: Run) -> int:
    used = parent.tags.get(tags.USED, "")
    return int(used) if used.isdecimal() else parent.start_time


def _now() -> int:
    return int(time.time() * 1000)
