"""Records and sweeps as MLflow runs. A sweep is the parent of the runs that it computed."""

import shutil
import time
import uuid
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from rlslab.errors import InputError, RlslabError, suggest
from rlslab.tracking import artifacts, codec
from rlslab.tracking.address import HOME, Address
from rlslab.tracking.catalogue import ClientCatalogue, Experiment, Run, Tag
from rlslab.tracking.client import (
    Scope,
    are_workspaces_on,
    entered,
    open_client,
    without_garbage_collection,
    workspace,
)
from rlslab.tracking.codec import RunEntries
from rlslab.tracking.failures import (
    RefusedError,
    StoreError,
    StoreWarning,
    UnreadableError,
    detail_of,
    is_refusal,
    store_errors,
)
from rlslab.tracking.record import Record, Sweep

if TYPE_CHECKING:
    from mlflow import MlflowClient

    from rlslab.tracking.database import Database
    from rlslab.tracking.tables import Tables

_FEW = 30
"""Up to this many runs are asked for one by one, and more by listing them all."""
_SWEEP_FILE = "sweep.json"
_SWEEP_TEXTS = [field.name for field in fields(Sweep) if field.name != "records"]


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
        self._last_start, self._has_warned_of_path = 0, False
        self.database: Database | None = None
        self.tables: Tables | None = None
        """None unless the store is a database whose schema this code was tested with."""
        with self._calling(), without_garbage_collection():
            if address.is_sql:
                self._open_database()
            self._catalogue = self.tables or ClientCatalogue(self.client)
            self._check_workspace()
            self.experiment = self._experiment(create)
            if create and self.tables and (moved := self.moved_runs()):
                # For MLflow's own tools, which trust the recorded paths.
                self.tables.set_artifact_uris(moved)

    @cached_property
    def client(self) -> "MlflowClient":
        """Opened late, since a database needs it only for rare work."""
        with self._calling(), without_garbage_collection():
            if self.database:
                return self.database.client(self._may_create)
            # A server's URI goes without the login, which would turn up in messages and caches.
            return open_client(str(self.address) if self.address.is_server else self.address.uri)

    def moved_runs(self) -> dict[str, str]:
        """Run id -> present URI, for rlslab's runs that have moved with a SQLite file."""
        if not (self.tables and self.address.database):
            return {}
        return artifacts.moved_runs(self.address, self.tables.artifact_uris())

    def search(self, wanted: Mapping[str, str]) -> list[Run]:
        """See `ClientCatalogue.search`."""
        with self._calling():
            return self._catalogue.search(self.experiment, wanted)

    def runs_with_keys(self, keys: Collection[str]) -> list[Run]:
        if len(keys) <= _FEW:
            return [run for key in keys for run in self.search({Tag.KIND: "run", Tag.KEY: key})]
        runs = self.search({Tag.KIND: "run"})
        return [run for run in runs if run.tags.get(Tag.KEY) in keys]

    def owns(self, run: Run) -> bool:
        """Whether this user made the run from this output_dir."""
        return run.tags.get(Tag.OWNER, HOME) == self.address.owner

    def add(
        self,
        record: Record,
        files: Path,
        marks: Mapping[str, str],
        sweep_size: int = 1,
        swept: Sequence[str] = (),
    ) -> str:
        """Store a run, whose `files` are written already. It counts only once it has ended."""
        marks = {Tag.KIND: "run", Tag.OWNER: self.address.owner, **marks}
        # Runs are listed by their start, so no two may share a millisecond.
        self._last_start = max(_now(), self._last_start + 1)
        run = RunEntries.of(record, marks, self._last_start, sweep_size, swept)
        with self._calling() as scope:
            try:
                if self.tables and not self._is_location_chosen:
                    return self._insert(self.tables, run, files.iterdir())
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
        with artifacts.readable_folder(self.address, run) as folder:
            return replace(codec.read_record(folder), run_id=run.id)

    def records(self, run_ids: Sequence[str] | None = None) -> list[Record]:
        """The runs with these ids, or every run that has ended, as far as they can be read."""
        if run_ids is None:
            return self._load_all(run for run in self.search({Tag.KIND: "run"}) if run.has_ended)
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
        identity = {Tag.KIND: "sweep", Tag.KEY: key}
        marks = {Tag.WRITER: writer, Tag.USED: str(_now())}
        with self._calling():
            earlier = [] if fresh else list(filter(self.owns, self.search(identity)))
            if earlier:
                self._catalogue.reopen(earlier[-1].id, marks)
                return earlier[-1].id
            marks |= {**identity, Tag.OWNER: self.address.owner}
            if self.tables and not self._is_location_chosen:
                parent = RunEntries(name, "RUNNING", _now(), marks, {}, [])
                return self._insert(self.tables, parent, files=())
            return self._create_run(name, marks)

    def describe_sweep(self, sweep_id: str, sweep: Sweep) -> None:
        """Note why the runs belong together, and which they are: reused ones have other parents."""
        members = [[r.run_id, r.label, r.scenario] for r in sweep.records if r.run_id]
        texts = {name: getattr(sweep, name) for name in _SWEEP_TEXTS}
        with self._calling():
            if (parent := self._catalogue.run(sweep_id)) is None:
                raise StoreError(f"The sweep's run in {self.address} was deleted meanwhile.")
            with artifacts.replacing_file(self.address, parent, _SWEEP_FILE) as path:
                codec.write_json(path, {**texts, "runs": members})

    def sweeps(self) -> list[Run]:
        """The parent runs, the one that was used last at the end."""
        return sorted(self.search({Tag.KIND: "sweep"}), key=_last_used)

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
            with artifacts.readable_folder(self.address, parent) as folder:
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
            children = self.search({Tag.KIND: "run", Tag.PARENT: parent.id})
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
        many = self.search({Tag.KIND: "run"}) if len(run_ids) > _FEW else []
        known = {run.id: run for run in many}
        with self._calling():
            runs = {run_id: known.get(run_id) or self._catalogue.run(run_id) for run_id in run_ids}
        return {i: run for i, run in runs.items() if run and run.tags.get(Tag.KIND) == "run"}

    def _open_database(self) -> None:
        from rlslab.tracking.database import Database
        from rlslab.tracking.tables import Tables

        file = self.address.database
        if not self._may_create and file is not None and not file.is_file():
            raise InputError(
                f"There is no store at {self.address}. Make a run first, or name the output_dir "
                "or tracking.uri that holds your runs."
            )
        self.database = database = Database(self.address)
        # Opening the client makes a new store, and refuses that of another version.
        if database.is_tested() or (self.client and database.is_tested()):
            self.tables = Tables(database)

    @cached_property
    def _is_location_chosen(self) -> bool:
        experiment = self.experiment
        if noted := experiment.tags.get(Tag.FOLDER):
            return noted != experiment.artifact_location
        if (is_chosen := artifacts.was_chosen(self.address, experiment)) is None:
            # Earlier releases did not tag the experiments that they made, but left runs in them.
            is_chosen = not any(Tag.KIND in run.tags for run in self.search({}))
            noted = "chosen" if is_chosen else experiment.artifact_location
            self.client.set_experiment_tag(experiment.id, Tag.FOLDER, noted)
        return is_chosen

    def _recorded(self, folder: Path) -> str:
        """The URI of a run's own folder."""
        if uri := artifacts.uri_of(self.address, folder):
            return uri
        if not self._has_warned_of_path:
            self._has_warned_of_path = True
            self.warn(
                f"The path of {self.address.output_dir} is too long for MLflow's tables. Runs are "
                "stored, but their files are found only by rlslab, and with this output_dir. "
                "Choose a shorter output_dir to share them."
            )
        return folder.relative_to(self.address.artifacts.parent).as_posix()

    def _insert(self, tables: "Tables", run: RunEntries, files: Iterable[Path]) -> str:
        """The files come first, so that the store never lists a run without them."""
        run_id = uuid.uuid4().hex
        folder = artifacts.own_folder(self.address, run_id)
        try:
            folder.mkdir(parents=True)
            for file in files:
                shutil.copyfile(file, folder / file.name)
            tables.insert(self.experiment, run_id, self._recorded(folder), run)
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
            ClientCatalogue(self.client).log(run_id, run, files)
            self.end(run_id, run.status)
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) or is_refusal(scope, error):
                # In a scope of its own, which leaves this one's last answer to be explained.
                was_deleted = False
                with suppress(RlslabError), entered(Scope(self.address)), self._calling():
                    was_deleted = self._catalogue.run(run_id) is None
                    self.discard(run_id)
                if was_deleted and isinstance(error, Exception):
                    raise StoreError(f"A run in {self.address} was deleted meanwhile.") from None
            raise
        return run_id

    def _create_run(self, name: str, marks: dict[str, str]) -> str:
        run = ClientCatalogue(self.client).create_run(self.experiment, name, marks)
        folder = artifacts.local_path(run.artifact_uri)
        if self.tables and folder and not folder.is_absolute():
            # MLflow takes it from the working folder, which the next reader need not share.
            uri = artifacts.uri_of(self.address, folder.absolute()) or run.artifact_uri
            self.tables.set_artifact_uris({run.id: uri})
        return run.id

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
        found = self.tables.experiment(name) if self.tables and not workspace() else None
        if found is None:
            by_client = ClientCatalogue(self.client)
            if create:
                location = artifacts.location_for(address, address.artifacts)
                by_client.create_experiment(address, location)
            found = by_client.existing_experiment(address)
        if not found.is_deleted:
            return found
        if not create:
            raise StoreError(
                f"The experiment '{name}' in {address} was deleted. Restore it in MLflow, or "
                "make a run to start a new one."
            )
        # A deleted experiment still blocks its name.
        self._catalogue.rename(found, f"{name} (deleted {_now()})")
        return self._experiment(create)

    def _check_workspace(self) -> None:
        """A server does this itself. In a database, MLflow would accept any name."""
        if not (self.database and (name := workspace())):
            return
        client = self.client
        if not are_workspaces_on():
            self.warn(f"MLFLOW_WORKSPACE={name} is ignored without MLFLOW_ENABLE_WORKSPACES=true.")
        elif name not in (names := [known.name for known in client.list_workspaces()]):
            raise StoreError(
                f"The MLflow store {self.address} has no workspace '{name}'. Create it in MLflow, "
                f"or correct MLFLOW_WORKSPACE. {suggest(name, names)}"
            )


def named_runs(run_ids: Collection[str]) -> str:
    """For a message: "run ID", or "5 runs (ID, ID, ID, …)"."""
    shown = ", ".join(list(run_ids)[:3]) + (", …" if len(run_ids) > 3 else "")
    return f"run {shown}" if len(run_ids) == 1 else f"{len(run_ids):,} runs ({shown})"


def _last_used(parent: Run) -> int:
    used = parent.tags.get(Tag.USED, "")
    return int(used) if used.isdecimal() else parent.start_time


def _now() -> int:
    return int(time.time() * 1000)
