"""A store's list of experiments and runs, and the way to it through MLflow's client."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from mlflow import MlflowClient

PAGE = 250
"""Runs in one answer: few enough for a busy server to give within the timeout."""


@dataclass(frozen=True)
class Experiment:
    id: str
    artifact_location: str
    is_deleted: bool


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


class Catalogue(Protocol):
    """Deleted runs are not found. Call the methods within `store_errors`."""

    def experiment(self, name: str) -> Experiment | None: ...

    def search(self, experiment_id: str, tags: Mapping[str, str]) -> list[Run]:
        """Every run with these tags, oldest first. The values are rlslab's, never a user's."""

    def run(self, run_id: str) -> Run | None: ...

    def reopen(self, run_id: str, tags: Mapping[str, str]) -> None:
        """Mark a run as running again, and set these tags."""

    def end(self, run_id: str, status: str, time: int) -> None: ...


@dataclass(frozen=True)
class ClientCatalogue:
    client: "MlflowClient"

    def experiment(self, name: str) -> Experiment | None:
        if (found := self.client.get_experiment_by_name(name)) is None:
            return None
        is_deleted = found.lifecycle_stage == "deleted"
        return Experiment(found.experiment_id, found.artifact_location or "", is_deleted)

    def search(self, experiment_id: str, tags: Mapping[str, str]) -> list[Run]:
        condition = " AND ".join(f"tags.`{tag}` = '{value}'" for tag, value in tags.items())
        runs: list[Run] = []
        token = None
        while True:
            page = self.client.search_runs(
                [experiment_id],
                condition,
                max_results=PAGE,
                order_by=["attributes.start_time ASC"],
                page_token=token,
            )
            runs += map(_listed, page)
            if not (token := page.token):
                return runs

    def run(self, run_id: str) -> Run | None:
        from mlflow.exceptions import MlflowException

        try:
            run = self.client.get_run(run_id)
        except MlflowException as error:
            if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
                raise
            return None
        return _listed(run) if run.info.lifecycle_stage == "active" else None

    def reopen(self, run_id: str, tags: Mapping[str, str]) -> None:
        for tag, value in tags.items():
            self.client.set_tag(run_id, tag, value)
        self.client.update_run(run_id, "RUNNING")

    def end(self, run_id: str, status: str, time: int) -> None:
        self.client.set_terminated(run_id, status, time)


def _listed(run: Any) -> Run:
    info = run.info
    return Run(
        info.run_id, info.run_name, info.status, info.start_time, info.artifact_uri, run.data.tags
    )
