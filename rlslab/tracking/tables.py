"""The everyday reading and writing of runs, directly in the tables of MLflow's database.

Importing MLflow takes longer than most commands, and its client takes ten times as long to store
a small run as rlslab takes to compute it. The rows are those that the client reads and writes.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Connection, TableClause, column, select, table

from rlslab.tracking.catalogue import Experiment, Run, Tag
from rlslab.tracking.codec import RunEntries
from rlslab.tracking.database import TESTED_REVISIONS, Database
from rlslab.tracking.failures import StoreError


def _table(name: str, columns: str) -> TableClause:
    return table(name, *map(column, columns.split()))


_EXPERIMENTS = _table(
    "experiments", "experiment_id name creation_time artifact_location lifecycle_stage workspace"
)
_EXPERIMENT_TAGS = _table("experiment_tags", "experiment_id key value")
_VERSION = _table("alembic_version", "version_num")
_RUNS = _table(
    "runs",
    "run_uuid name experiment_id artifact_uri status start_time end_time lifecycle_stage user_id "
    "source_type source_name entry_point_name source_version",
)
_TAGS, _PARAMS = (_table(name, "run_uuid key value") for name in ("tags", "params"))
_METRICS, _LATEST_METRICS = (
    _table(name, "run_uuid key value step timestamp is_nan")
    for name in ("metrics", "latest_metrics")
)


@dataclass(frozen=True)
class Tables:
    """Does the work of `ClientCatalogue`, and takes a whole run at once. See `TESTED_REVISIONS`."""

    database: Database

    def experiment(self, name: str) -> Experiment | None:
        """In the default workspace."""
        with self._transaction() as connection:
            return _experiment(connection, name=name, workspace="default")

    def search(self, experiment: Experiment, tags: Mapping[str, str]) -> list[Run]:
        tagged = _TAGS.alias()
        have_tags = (
            _RUNS.c.run_uuid.in_(select(tagged.c.run_uuid).filter_by(key=key, value=value))
            for key, value in tags.items()
        )
        with self._transaction(experiment) as connection:
            return _runs(connection, _RUNS.c.experiment_id == int(experiment.id), *have_tags)

    def run(self, run_id: str) -> Run | None:
        # A user may have typed the id, and databases refuse some characters.
        if not run_id.isprintable():
            return None
        with self._transaction() as connection:
            return next(iter(_runs(connection, _RUNS.c.run_uuid == run_id)), None)

    def artifact_uris(self) -> dict[str, str]:
        """Of rlslab's runs in all experiments, deleted or not."""
        own = _RUNS.c.run_uuid.in_(select(_TAGS.c.run_uuid).filter_by(key=Tag.KIND))
        with self._transaction() as connection:
            rows = connection.execute(select(_RUNS.c.run_uuid, _RUNS.c.artifact_uri).where(own))
            return {run_id: uri for run_id, uri in rows if uri}

    def set_artifact_uris(self, uris: Mapping[str, str]) -> None:
        """MLflow has no call for this."""
        with self._transaction() as connection:
            for run_id, uri in uris.items():
                change = _RUNS.update().filter_by(run_uuid=run_id).values(artifact_uri=uri)
                connection.execute(change)

    def rename(self, experiment: Experiment, name: str) -> None:
        change = _EXPERIMENTS.update().filter_by(experiment_id=int(experiment.id)).values(name=name)
        with self._transaction() as connection:
            connection.execute(change)

    def reopen(self, run_id: str, tags: Mapping[str, str]) -> None:
        with self._transaction() as connection:
            connection.execute(_RUNS.update().filter_by(run_uuid=run_id).values(status="RUNNING"))
            connection.execute(
                _TAGS.delete().filter_by(run_uuid=run_id).where(_TAGS.c["key"].in_(tags))
            )
            connection.execute(_TAGS.insert(), _pairs(run_id, tags))

    def end(self, run_id: str, status: str, time: int) -> None:
        change = _RUNS.update().filter_by(run_uuid=run_id).values(status=status, end_time=time)
        with self._transaction() as connection:
            connection.execute(change)

    def insert(self, experiment: Experiment, run_id: str, uri: str, run: RunEntries) -> None:
        """In one transaction."""
        point = {"run_uuid": run_id, "timestamp": run.time, "is_nan": False}
        metrics = [{"key": k, "value": v, "step": step, **point} for k, v, step in run.metrics]
        info = {
            "run_uuid": run_id,
            "name": run.name,
            "experiment_id": int(experiment.id),
            "artifact_uri": uri,
            "status": run.status,
            "start_time": run.time,
            "end_time": None if run.status == "RUNNING" else run.time,
            "lifecycle_stage": "active",
            "user_id": "unknown",
            "source_type": "UNKNOWN",
            **dict.fromkeys(("source_name", "entry_point_name", "source_version"), ""),
        }
        rows_by_table: dict[TableClause, list[dict[str, Any]]] = {
            _RUNS: [info],
            _TAGS: _pairs(run_id, {**run.tags, "mlflow.runName": run.name}),
            _PARAMS: _pairs(run_id, run.params),
            _METRICS: metrics,
            # A curve's points come in the order of their steps.
            _LATEST_METRICS: list({row["key"]: row for row in metrics}.values()),
        }
        with self._transaction(experiment) as connection:
            for target, rows in rows_by_table.items():
                if rows:
                    connection.execute(target.insert(), rows)

    @contextmanager
    def _transaction(self, experiment: Experiment | None = None) -> Iterator[Connection]:
        """A sweep can last for hours, in which someone may upgrade the store or delete from it."""
        with self.database.engine.begin() as connection:
            if connection.scalar(select(_VERSION)) not in TESTED_REVISIONS:
                raise StoreError(
                    f"The MLflow store {self.database.address} was migrated meanwhile."
                )
            if experiment:
                experiment.check_is(_experiment(connection, experiment_id=int(experiment.id)))
            yield connection


def _experiment(connection: Connection, **wanted: Any) -> Experiment | None:
    if (row := connection.execute(select(_EXPERIMENTS).filter_by(**wanted)).first()) is None:
        return None
    query = select(_EXPERIMENT_TAGS).filter_by(experiment_id=row.experiment_id)
    tags = {key: value for _, key, value in connection.execute(query)}
    location, is_deleted = row.artifact_location or "", row.lifecycle_stage == "deleted"
    return Experiment(
        str(row.experiment_id), row.name, row.creation_time, location, is_deleted, tags
    )


def _runs(connection: Connection, *conditions: ColumnElement[bool]) -> list[Run]:
    listed = _RUNS.c["run_uuid", "name", "status", "start_time", "artifact_uri"]
    query = (
        select(*_TAGS.c["key", "value"], *listed)
        .outerjoin_from(_RUNS, _TAGS, _RUNS.c.run_uuid == _TAGS.c.run_uuid)
        .where(_RUNS.c.lifecycle_stage == "active", *conditions)
        .order_by(_RUNS.c.start_time, _RUNS.c.run_uuid)
    )
    runs: dict[str, Run] = {}
    for key, value, run_id, name, status, start_time, uri in connection.execute(query):
        if run_id not in runs:
            runs[run_id] = Run(run_id, name, status, start_time, uri, {})
        if key is not None:
            runs[run_id].tags[key] = value
    return list(runs.values())


def _pairs(run_id: str, values: Mapping[str, str]) -> list[dict[str, Any]]:
    return [{"run_uuid": run_id, "key": key, "value": value} for key, value in values.items()]
