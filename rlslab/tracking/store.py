"""Records and sweeps as MLflow runs. A sweep is the parent of the runs that it computed."""

import json
import math
import re
import tempfile
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from rlslab.errors import InputError, suggest
from rlslab.result import METRICS, Result
from rlslab.tracking import codec
from rlslab.tracking.address import Address
from rlslab.tracking.connection import StoreError, connect, follow_move, store_errors
from rlslab.tracking.record import Record, Sweep

KIND, KEY, FRESH, USED = "rlslab.kind", "rlslab.key", "rlslab.fresh", "rlslab.used"
WRITER, PARCEL, PARENT = "rlslab.writer", "rlslab.parcel", "mlflow.parentRunId"
CURVE_POINTS = 100
PAGE = 250
"""Runs in one answer: few enough for a busy server to give within the timeout."""
_LONGEST_PARAM = 6000

Run = Any
"""An `mlflow.entities.Run`."""


class Store:
    """One experiment of an MLflow store. Call its methods within `store_errors`."""

    def __init__(self, address: Address, create: bool = True) -> None:
        self.address = address
        if not create and address.database is not None and not address.database.is_file():
            raise InputError(
                f"There is no store at {address}. Make a run first, or name the output_dir or "
                "tracking.uri that holds your runs."
            )
        with store_errors(address):
            self.client = connect(address)
            self.experiment_id = self._experiment(create)

    def search(self, tags: Mapping[str, str]) -> list[Run]:
        """Every run with these tags, oldest first. The values are rlslab's, never a user's."""
        condition = " AND ".join(f"tags.`{tag}` = '{value}'" for tag, value in tags.items())
        runs: list[Run] = []
        token = None
        while True:
            page = self.client.search_runs(
                [self.experiment_id],
                condition,
                max_results=PAGE if self.address.is_server else 20 * PAGE,
                order_by=["attributes.start_time ASC"],
                page_token=token,
            )
            runs += page
            if not (token := page.token):
                return runs

    def runs_with_keys(self, keys: Collection[str]) -> list[Run]:
        if len(keys) <= 30:
            return [run for key in keys for run in self.search({KIND: "run", KEY: key})]
        return [run for run in self.search({KIND: "run"}) if run.data.tags.get(KEY) in keys]

    def add(self, record: Record, files: Path, tags: Mapping[str, str]) -> str:
        """Store a run, whose `files` are written already. It counts only once it has ended."""
        from mlflow.entities import Metric, Param

        result, now = record.result, _now()
        versions = {f"version.{k}": value for k, value in record.provenance.versions.items()}
        texts = {"label": record.label, "scenario": record.scenario, "error": result.error}
        described = {f"rlslab.{key}": text[:2000] for key, text in texts.items() if text}
        all_tags = {KIND: "run", "rlslab.status": result.status, **versions, **described, **tags}
        run = self.client.create_run(self.experiment_id, tags=all_tags, run_name=_name(record))
        run_id = run.info.run_id
        try:
            params = [Param(key, text) for key, text in _params(record.config).items()]
            metrics = [Metric(key, value, now, step) for key, value, step in _metrics(result)]
            self.client.log_batch(run_id, metrics, params, synchronous=True)
            self.client.log_artifacts(run_id, str(files))
            self.client.set_terminated(
                run_id, "FAILED" if result.status == "failed" else "FINISHED"
            )
        except KeyboardInterrupt:
            with suppress(Exception):
                self.discard(run)
            raise
        return run_id

    def discard(self, run: Run) -> None:
        """Delete a run that was cut short, or that another one replaces."""
        if run.info.status == "RUNNING":
            self.client.set_terminated(run.info.run_id, "KILLED")
        self.client.delete_run(run.info.run_id)

    def load(self, run: Run) -> Record:
        with self._artifacts(run) as folder:
            return replace(codec.read_record(folder), run_id=run.info.run_id)

    def records(self, run_ids: Sequence[str] | None = None) -> list[Record]:
        """The runs with these ids, or every run that has ended."""
        if run_ids is None:
            return [self.load(run) for run in self.search({KIND: "run"}) if _has_ended(run)]
        many = self.search({KIND: "run"}) if len(run_ids) > 30 else []
        known = {run.info.run_id: run for run in many}
        return [self.load(known.get(run_id) or self._run(run_id)) for run_id in run_ids]

    def open_sweep(self, key: str, name: str, writer: str, fresh: bool = False) -> str:
        """The id of the sweep's parent run. The same sweep again gets the same one."""
        tags = {KIND: "sweep", KEY: key}
        marks = {WRITER: writer, USED: str(_now())}
        earlier = [] if fresh else self.search(tags)
        if not earlier:
            run = self.client.create_run(self.experiment_id, tags=tags | marks, run_name=name)
            return run.info.run_id
        run_id = earlier[-1].info.run_id
        for tag, value in marks.items():
            self.client.set_tag(run_id, tag, value)
        self.client.update_run(run_id, "RUNNING")
        return run_id

    def describe_sweep(self, sweep_id: str, sweep: Sweep) -> None:
        """Note why the runs belong together, and which they are: reused ones have other parents."""
        members = [[record.run_id, record.label, record.scenario] for record in sweep.records]
        texts = {"command": sweep.command, "title": sweep.title, "question": sweep.question}
        with tempfile.TemporaryDirectory() as folder:
            codec.write_json(Path(folder, "sweep.json"), {**texts, "runs": members})
            self.client.log_artifacts(sweep_id, folder)

    def sweeps(self) -> list[Run]:
        """The parent runs, the one that was used last at the end."""
        return sorted(self.search({KIND: "sweep"}), key=lambda run: int(run.data.tags[USED]))

    def sweep(self, name: str) -> Sweep:
        """The latest sweep with this name, id or study's name; "last" means any."""
        sweeps = self.sweeps()
        for run in reversed(sweeps):
            study = run.info.run_name.rpartition("-")[0]
            if name in ("last", run.info.run_id, run.info.run_name, study):
                return self.load_sweep(run)
        names = dict.fromkeys(run.info.run_name for run in reversed(sweeps))
        raise InputError(f"{self.address} holds no sweep named '{name}'. {suggest(name, names)}")

    def load_sweep(self, parent: Run) -> Sweep:
        try:
            with self._artifacts(parent) as folder:
                stored = codec.read_json(folder / "sweep.json")
        except codec.DamagedError:
            stored = {"runs": []}
        members = stored.pop("runs")
        if not members:
            # It was killed before it could list its runs.
            children = self.search({PARENT: parent.info.run_id})
            return Sweep([self.load(run) for run in children if _has_ended(run)], **stored)
        records = self.records([run_id for run_id, _, _ in members])
        for record, (_, label, scenario) in zip(records, members, strict=True):
            record.label, record.scenario = label, scenario
        return Sweep(records, **stored)

    def _run(self, run_id: str) -> Run:
        from mlflow.exceptions import MlflowException

        try:
            run = self.client.get_run(run_id)
        except MlflowException as error:
            if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
                raise
            run = None
        if run is None or run.data.tags.get(KIND) != "run":
            raise InputError(f"{self.address} holds no rlslab run '{run_id}'. Check the id.")
        return run

    @contextmanager
    def _artifacts(self, run: Run) -> Iterator[Path]:
        location = urlparse(run.info.artifact_uri)
        if location.scheme == "file":
            yield Path(url2pathname(location.path))
            return
        with tempfile.TemporaryDirectory() as folder:
            yield Path(self.client.download_artifacts(run.info.run_id, "", folder))

    def _experiment(self, create: bool) -> str:
        from mlflow.exceptions import MlflowException

        address, name = self.address, self.address.experiment
        location = None if address.is_server else address.artifacts.as_uri()
        found = self.client.get_experiment_by_name(name)
        if found is None:
            if not create:
                raise InputError(f"{address} holds no experiment '{name}'. Make a run first.")
            try:
                return self.client.create_experiment(name, artifact_location=location)
            except MlflowException:
                # Another process may have been quicker.
                if (found := self.client.get_experiment_by_name(name)) is None:
                    raise
        if found.lifecycle_stage == "deleted":
            if not create:
                raise StoreError(f"The experiment '{name}' in {address} was deleted. Run again.")
            # It still blocks its name, and restoring it would bring its runs back.
            self.client.restore_experiment(found.experiment_id)
            self.client.rename_experiment(found.experiment_id, f"{name} (deleted {_now()})")
            self.client.delete_experiment(found.experiment_id)
            return self._experiment(create)
        old = found.artifact_location
        if address.database and location and old != location:
            is_ours = old.rpartition("/")[2] == location.rpartition("/")[2] or name == "Default"
            if is_ours:
                follow_move(address.database, old, location)
        return found.experiment_id


def _has_ended(run: Run) -> bool:
    return run.info.status in ("FINISHED", "FAILED")


def _now() -> int:
    return int(time.time() * 1000)


def _name(record: Record) -> str:
    spec = record.result.spec
    lam = spec.estimator_settings.get("lam")
    setting = "" if lam is None else f" lambda={lam}"
    return f"{record.label or spec.estimator}{setting} on {record.scenario or spec.data}"[:200]


def _params(config: Mapping[str, Any]) -> dict[str, str]:
    params = {}
    for key, value in codec.flat_config(config).items():
        text = (
            value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
        )
        text = str(value) if isinstance(value, float) else text
        # A file name's undecodable bytes would be refused.
        text = text.encode(errors="replace").decode()
        params[re.sub(r"[^\w.\-]", "_", key)] = text[:_LONGEST_PARAM]
    return params


def _metrics(result: Result) -> Iterator[tuple[str, float, int]]:
    """Name, value and step. MLflow would turn infinity into 1.8e308, so it is left out."""
    final = {**result.metrics, "seconds_per_sample": result.seconds_per_sample}
    for name, value in final.items():
        if value is not None and math.isfinite(value):
            yield name, float(value), int(result.steps)
    steps = result.curves.get("step", ())
    kept = range(len(steps) - 1, -1, -max(1, round(len(steps) / CURVE_POINTS)))[::-1]
    for name in METRICS:
        for i in kept if name in result.curves else ():
            if math.isfinite(value := float(result.curves[name][i])):
                yield f"curve/{name}", value, int(steps[i])
