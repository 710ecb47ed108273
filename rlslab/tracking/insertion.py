"""A whole run written to MLflow's tables in one transaction.

MLflow's client takes several transactions and builds an object for each point of a curve, which
costs ten times the computing of a small run. The rows are the same.
"""

from typing import Any

from mlflow.store.tracking.dbmodels import models
from mlflow.utils.mlflow_tags import MLFLOW_RUN_NAME
from mlflow.utils.validation import _validate_param, _validate_tag
from sqlalchemy import select

from rlslab.tracking.database import Database
from rlslab.tracking.entries import RunEntries
from rlslab.tracking.failures import StoreError


def insert_run(
    database: Database, experiment_id: str, run_id: str, artifact_uri: str, run: RunEntries
) -> None:
    """Call it within `store_errors`."""
    params = [_validate_param(*item) for item in run.params.items()]
    tags = [_validate_tag(*item) for item in {**run.tags, MLFLOW_RUN_NAME: run.name}.items()]
    point = {"run_uuid": run_id, "timestamp": run.time, "is_nan": False}
    metrics = [{"key": k, "value": v, "step": step, **point} for k, v, step in run.metrics]
    info = {
        "run_uuid": run_id,
        "name": run.name,
        "experiment_id": int(experiment_id),
        "artifact_uri": artifact_uri,
        "status": run.status,
        "start_time": run.time,
        "end_time": run.time,
        "lifecycle_stage": "active",
        "user_id": "unknown",
        "source_type": "UNKNOWN",
        **dict.fromkeys(("source_name", "entry_point_name", "source_version"), ""),
    }
    tables: dict[Any, list[dict[str, Any]]] = {
        models.SqlRun: [info],
        models.SqlTag: [{"run_uuid": run_id, "key": t.key, "value": t.value} for t in tags],
        models.SqlParam: [{"run_uuid": run_id, "key": p.key, "value": p.value} for p in params],
        models.SqlMetric: metrics,
        # A curve's points come in the order of their steps.
        models.SqlLatestMetric: list({row["key"]: row for row in metrics}.values()),
    }
    experiments = models.SqlExperiment.__table__.c
    stage = select(experiments.lifecycle_stage).filter_by(experiment_id=int(experiment_id))
    with database.transaction() as connection:
        if connection.scalar(stage) != "active":
            address = database.address
            raise StoreError(f"The experiment '{address.experiment}' in {address} was deleted.")
        for model, rows in tables.items():
            if rows:
                connection.execute(model.__table__.insert(), rows)
