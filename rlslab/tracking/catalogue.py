"""A store's list of experiments and runs, and the way to it through MLflow's client."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rlslab.errors import InputError, suggest
from rlslab.tracking.address import Address
from rlslab.tracking.client import Scope, are_workspaces_on, entered
from rlslab.tracking.codec import RunEntries
from rlslab.tracking.failures import StoreError

if TYPE_CHECKING:
    from mlflow import MlflowClient

PAGE = 250
"""Runs in one answer: few enough for a busy server to give within the timeout."""


class Tag:
    """The tags by which rlslab finds its own runs. Stores hold them, so they never change."""

    KIND = "rlslab.kind"
    """`run`, or `sweep` for a sweep's parent. A run without it is not rlslab's."""
    KEY = "rlslab.key"
    """Equal for runs with the same settings, data and code, and for repeats of a sweep."""
    FRESH = "rlslab.fresh"
    """Present if the run supersedes earlier ones with its key."""
    USED = "rlslab.used"
    """When a sweep was last started, in milliseconds."""
    OWNER = "rlslab.owner"
    """See `Address.owner`."""
    WRITER = "rlslab.writer"
    """The outbox of the command that wrote the run."""
    PENDING = "rlslab.parcel"
    """The pending result from which the run was written."""
    PARENT = "mlflow.parentRunId"
    FOLDER = "rlslab.folder"
    """On an experiment: its artifact location if rlslab set that, or `chosen` if a user did."""


@dataclass(frozen=True)
class Experiment:
    id: str
    name: str
    created: int | None
    """SQLite gives the id of a collected experiment to the next one. This tells them apart."""
    artifact_location: str
    is_deleted: bool
    tags: dict[str, str]

    def check_is(self, present: "Experiment | None") -> None:
        """Raise unless this is still the active experiment with its id."""
        if present is None or present.is_deleted or present.created != self.created:
            raise StoreError(f"The MLflow experiment '{self.name}' was deleted meanwhile.")


@dataclass(frozen=True)
class Run:
    """What the store lists about a run. The result itself is in its artifacts."""

    id: str
    name: str
    status: str
    start_time: int
    artifact_uri: str
    tags: dict[str, str]

    @property
    def has_ended(self) -> bool:
        return self.status in ("FINISHED", "FAILED")


@dataclass(frozen=True)
class ClientCatalogue:
    """Deleted runs are not found. Call the methods within `store_errors`."""

    client: "MlflowClient"

    def experiment(self, name: str) -> Experiment | None:
        found = self.client.get_experiment_by_name(name)
        return _experiment(found) if found else None

    def existing_experiment(self, address: Address) -> Experiment:
        name = address.experiment
        if found := self.experiment(name):
            return found
        names = [experiment.name for experiment in self.client.search_experiments()]
        raise InputError(
            f"{address} holds no experiment '{name}'. Make a run first, or name another "
            f"as tracking.experiment or MLFLOW_EXPERIMENT_NAME. {suggest(name, names)}"
        )

    def create_experiment(self, address: Address, location: str) -> None:
        """Unless it is there already."""
        from mlflow.exceptions import MlflowException

        name = address.experiment
        if self.experiment(name):
            return
        try:
            # A server chooses the location itself, and so does MLflow within a workspace.
            if address.is_server or are_workspaces_on():
                self.client.create_experiment(name)
            else:
                self.client.create_experiment(name, location, {Tag.FOLDER: location})
        except MlflowException:
            # Another process may have been quicker. If not, the first answer is the cause.
            with entered(Scope(address)):
                if self.experiment(name) is None:
                    raise

    def rename(self, deleted: Experiment, name: str) -> None:
        """MLflow renames only active experiments."""
        self.client.restore_experiment(deleted.id)
        self.client.rename_experiment(deleted.id, name)
        self.client.delete_experiment(deleted.id)

    def search(self, experiment: Experiment, tags: Mapping[str, str]) -> list[Run]:
        """Every run with these tags, oldest first. The values are rlslab's, never a user's."""
        self._check(experiment)
        condition = " AND ".join(f"tags.`{tag}` = '{value}'" for tag, value in tags.items())
        runs: list[Run] = []
        token = None
        while True:
            page = self.client.search_runs(
                [experiment.id],
                condition,
                max_results=PAGE,
                order_by=["attributes.start_time ASC"],
                page_token=token,
            )
            runs += map(_listed, page)
            if not (token := page.token):
                return runs

    def run(self, run_id: str) -> Run | None:
        run = _if_present(self.client.get_run, run_id)
        return _listed(run) if run and run.info.lifecycle_stage == "active" else None

    def create_run(self, experiment: Experiment, name: str, tags: dict[str, str]) -> Run:
        self._check(experiment)
        return _listed(self.client.create_run(experiment.id, tags=tags, run_name=name))

    def log(self, run_id: str, run: RunEntries, files: Path) -> None:
        from mlflow.entities import Metric, Param

        params = [Param(key, text) for key, text in run.params.items()]
        metrics = [Metric(key, value, run.time, step) for key, value, step in run.metrics]
        self.client.log_batch(run_id, metrics, params)
        self.client.log_artifacts(run_id, str(files))

    def reopen(self, run_id: str, tags: Mapping[str, str]) -> None:
        """Mark a run as running again, and set these tags."""
        for tag, value in tags.items():
            self.client.set_tag(run_id, tag, value)
        self.client.update_run(run_id, "RUNNING")

    def end(self, run_id: str, status: str, time: int) -> None:
        self.client.set_terminated(run_id, status, time)

    def _check(self, experiment: Experiment) -> None:
        found = _if_present(self.client.get_experiment, experiment.id)
        experiment.check_is(_experiment(found) if found else None)


def _if_present(get: Callable[[str], Any], key: str) -> Any:
    from mlflow.exceptions import MlflowException

    try:
        return get(key)
    except MlflowException as error:
        if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            raise
        return None


def _experiment(found: Any) -> Experiment:
    location, is_deleted = found.artifact_location or "", found.lifecycle_stage == "deleted"
    return Experiment(
        found.experiment_id, found.name, found.creation_time, location, is_deleted, found.tags
    )


def _listed(run: Any) -> Run:
    info = run.info
    return Run(
        info.run_id, info.run_name, info.status, info.start_time, info.artifact_uri, run.data.tags
    )
