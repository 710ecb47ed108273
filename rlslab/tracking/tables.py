"""The everyday reading and writing of runs, directly in the tables of MLflow's database.

Importing MLflow takes longer than most commands, and its client takes ten times as long to store
a small run as rlslab takes to compute it. The rows are those that the client reads and writes.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, TableClause, column, select, table

from rlslab.tracking.catalogue import Experiment, Run
from rlslab.tracking.database import Database
from rlslab.tracking.entries import RunEntries
from rlslab.tracking.failures import StoreError


def _table(name: str, columns: str) -> TableClause:
    return table(name, *map(column, columns.split()))


_EXPERIMENTS = _table(
    "experiments", "experiment_id name artifact_location lifecycle_stage workspace"
)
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
    """A `Catalogue`, which can also take a whole run at once."""

    database: Database

    def experiment(self, name: str) -> Experiment | None:
        """Only in the default workspace, which leaves any other to MLflow's client."""
        if "MLFLOW_WORKSPACE" in os.environ:
            return None
        query = select(_EXPERIMENTS).filter_by(name=name, workspace="default")
        with self.database.transaction() as connection:
            if (row := connection.execute(query).first()) is None:
                return None
        is_deleted = row.lifecycle_stage == "deleted"
        return Experiment(str(row.experiment_id), row.artifact_location or "", is_deleted)

    def search(self, experiment_id: str, tags: Mapping[str, str]) -> list[Run]:
        tagged = _TAGS.alias()
        have_tags = (
            _RUNS.c.run_uuid.in_(select(tagged.c.run_uuid).filter_by(key=key, value=value))
            for key, value in tags.items()
        )
        return self._runs(_RUNS.c.experiment_id == int(experiment_id), *have_tags)

    def run(self, run_id: str) -> Run | None:
        # A user may have typed the id, and databases refuse some characters.
        found = self._runs(_RUNS.c.run_uuid == run_id) if run_id.isprintable() else []
        return found[0] if found else None

    def reopen(self, run_id: str, tags: Mapping[str, str]) -> None:
        with self.database.transaction() as connection:
            connection.execute(_RUNS.update().filter_by(run_uuid=run_id).values(status="RUNNING"))
            connection.execute(
                _TAGS.delete().filter_by(run_uuid=run_id).where(_TAGS.c["key"].in_(tags))
            )
            connection.execute(_TAGS.insert(), _pairs(run_id, tags))

    def end(self, run_id: str, status: str, time: int) -> None:
        change = _RUNS.update().filter_by(run_uuid=run_id).values(status=status, end_time=time)
        with self.database.transaction() as connection:
            connection.execute(change)

    def insert(self, experiment_id: str, run_id: str, artifact_uri: str, run: RunEntries) -> None:
        """In one transaction."""
        point = {"run_uuid": run_id, "timestamp": run.time, "is_nan": False}
        metrics = [{"key": k, "value": v, "step": step, **point} for k, v, step in run.metrics]
        info = {
            "run_uuid": run_id,
            "name": run.name,
            "experiment_id": int(experiment_id),
            "artifact_uri": artifact_uri,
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
        stage = select(_EXPERIMENTS.c.lifecycle_stage).filter_by(experiment_id=int(experiment_id))
        with self.database.transaction() as connection:
            if connection.scalar(stage) != "active":
                address = self.database.address
                raise StoreError(f"The experiment '{address.experiment}' in {address} was deleted.")
            for target, rows in rows_by_table.items():
                if rows:
                    connection.execute(target.insert(), rows)

    def _runs(self, *conditions: ColumnElement[bool]) -> list[Run]:
        listed = _RUNS.c["run_uuid", "name", "status", "start_time", "artifact_uri"]
        query = (
            select(*_TAGS.c["key", "value"], *listed)
            .outerjoin_from(_RUNS, _TAGS, _RUNS.c.run_uuid == _TAGS.c.run_uuid)
            .where(_RUNS.c.lifecycle_stage == "active", *conditions)
            .order_by(_RUNS.c.start_time, _RUNS.c.run_uuid)
        )
        runs: dict[str, Run] = {}
        with self.database.transaction() as connection:
            for key, value, run_id, name, status, start_time, uri in connection.execute(query):
                if run_id not in runs:
                    runs[run_id] = Run(run_id, name, status, start_time, uri, {})
                if key is not None:
                    runs[run_id].tags[key] = value
        return list(runs.values())


def _pairs(run_id: str, values: Mapping[str, str]) -> list[dict[str, Any]]:
    return [{"run_uuid": run_id, "key": key, "value": value} for key, value in values.items()]
