"""No stored run and no finished result is lost, and one bad run does not hide the others."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from rlslab import load_results
from rlslab.errors import InputError
from rlslab.tracking import StoreError, StoreWarning
from rlslab.tracking.address import Address
from rlslab.tracking.catalogue import ClientCatalogue
from rlslab.tracking.codec import read_record
from rlslab.tracking.outbox import Outbox
from rlslab.tracking.store import Store
from rlslab.tracking.tables import Tables

SWEEP = ("-m", "lambda=0.9,1")
KEPT = ("FINISHED", "active")
SHARED = "tracking.uri=sqlite:///outputs/mlflow.db"


def files_of(run_id):
    return Path("outputs/mlflow-artifacts", run_id, "artifacts")


def test_runs_whose_files_are_away_are_kept_and_computed_again(command, client, all_runs):
    first = command(*SWEEP).ids
    Path("outputs/mlflow-artifacts").rename("away")
    second = command(*SWEEP)
    assert "computed again" in second.err
    assert all_runs(client) == dict.fromkeys(first + second.ids, KEPT)
    third = command(*SWEEP)
    assert (third.ids, third.err) == (second.ids, "")
    shutil.copytree("away", "outputs/mlflow-artifacts", dirs_exist_ok=True)
    assert list(load_results()["run_id"]) == first + second.ids


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("arrays.npz", "PK\x03\x04"),
        ("record.json", '{"format_version": 1, "result": []}'),
        ("record.json", '{"format_version": 99}'),
    ],
)
def test_one_unreadable_run_does_not_hide_the_others(command, client, name, content):
    bad, good = command(*SWEEP).ids
    (files_of(bad) / name).write_text(content)
    for sweep in (None, "last"):
        with pytest.warns(StoreWarning, match=bad):
            assert list(load_results(sweep=sweep)["run_id"]) == [good]
    report = command("report")
    assert report.ids == [good]
    assert bad in report.err


def test_a_sweep_with_a_damaged_list_still_has_its_own_runs(command, client):
    ids = command(*SWEEP).ids
    (listing,) = Path("outputs").rglob("sweep.json")
    listing.write_text(json.dumps({"format_version": 1, "runs": 3}))
    with pytest.warns(StoreWarning, match="list of the runs"):
        assert list(load_results(sweep="last")["run_id"]) == ids


@pytest.mark.parametrize("for_good", [False, True])
def test_a_deleted_run_leaves_its_sweep(command, client, for_good):
    gone, stays = command(*SWEEP).ids
    client.delete_run(gone)
    if for_good:
        with closing(sqlite3.connect("outputs/mlflow.db")) as database, database:
            for table in ("tags", "params", "metrics", "latest_metrics", "runs"):
                database.execute(f"DELETE FROM {table} WHERE run_uuid = ?", [gone])
    with pytest.warns(StoreWarning, match="deleted"):
        assert list(load_results(sweep="last")["run_id"]) == [stays]
    assert command("report").ids == [stays]
    assert "deleted" in command("report", gone, status=1).err
    again = command(*SWEEP).ids
    assert gone not in again
    assert list(load_results(sweep="last")["run_id"]) == again


def test_other_peoples_failed_and_unfinished_runs_are_left_alone(command, client, all_runs):
    sweep = ("-m", "lambda=0.9,2", SHARED)
    good, failed = command(*sweep, "output_dir=ann", status=1).ids
    model = client.get_run(good)
    running = client.create_run(model.info.experiment_id, 1, model.data.tags).info.run_id
    before = all_runs(client)
    assert (before[failed][0], before[running][0]) == ("FAILED", "RUNNING")
    assert command(*sweep, "output_dir=bob", status=1).ids[0] == good
    assert before.items() <= all_runs(client).items()


def test_a_kept_result_is_sent_although_an_unreadable_twin_is_stored(command, client, monkeypatch):
    (first,) = command("-m", "lambda=0.9").ids
    shutil.rmtree(files_of(first))
    with monkeypatch.context() as patch:
        patch.setattr(Tables, "insert", lambda *_: 1 / 0)
        command("-m", "lambda=0.9", status=1)
    assert "Stored 1 result" in command("report", "all").err


def test_keys_and_values_are_cut_to_what_mlflow_takes(command, client, all_runs):
    keys = {"k" * 251: 1, "k" * 252: 2}
    (run_id,) = command(*(f"+{key}={value}" for key, value in keys.items())).ids
    assert all_runs(client) == {run_id: KEPT}
    params = client.get_run(run_id).data.params
    assert sorted(value for key, value in params.items() if key.startswith("kk")) == ["1", "2"]
    assert keys.items() <= read_record(files_of(run_id)).config.items()


def test_a_refused_result_is_set_aside_once(command, client, all_runs, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            "rlslab.tracking.codec.params",
            lambda record: {"k": "\ud800" if record.config["lambda"] < 1 else ""},
        )
        outcome = command(*SWEEP, status=1)
        refused, stored = outcome.ids
        before = all_runs(client)
        report = command("report")
    assert refused is None
    assert "refuses a result" in outcome.err
    assert (report.ids, report.err, all_runs(client)) == ([stored], "", before)
    assert list(before) == [stored]
    assert len(list(Path("outputs/mlflow-artifacts").rglob("record.json"))) == 1
    (kept,) = Path("outputs/refused").rglob("files")
    assert read_record(kept).config["lambda"] == 0.9
    shutil.copytree("outputs/refused", "outputs/pending", dirs_exist_ok=True)
    assert len(command("report", "all").ids) == 2


def test_the_environment_names_the_experiment_and_the_key_wins(command, client, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "motors")
    named, keyed = command().ids, command("tracking.experiment=rlslab").ids
    assert list(load_results()["run_id"]) == command("report").ids == named
    assert list(load_results(experiment="rlslab")["run_id"]) == keyed
    with pytest.raises(InputError, match="Did you mean 'motors'"):
        load_results(experiment="motor")


def test_a_run_inserted_directly_has_the_rows_that_mlflows_client_writes(client, command):
    (first,) = command().ids
    record, direct = read_record(files_of(first)), Store(Address.of("outputs"))
    # With a location of its own, an experiment is written through the client.
    client.create_experiment("chosen", str(Path("elsewhere").absolute()))
    stores = direct, Store(Address.of("outputs", experiment="chosen"))
    varying = {"run_uuid", "experiment_id", "artifact_uri", "timestamp", "start_time", "end_time"}

    def rows(run_id, table):
        with closing(sqlite3.connect("outputs/mlflow.db")) as database:
            database.row_factory = sqlite3.Row
            found = database.execute(f"SELECT * FROM {table} WHERE run_uuid = ?", [run_id])
            return {
                tuple((k, v) for k, v in dict(row).items() if k not in varying) for row in found
            }

    ours, theirs = (store.add(record, files_of(first), {"note": "é"}) for store in stores)
    for table in ("runs", "tags", "params", "metrics", "latest_metrics"):
        assert rows(ours, table) == rows(theirs, table) != set()
    assert len(client.list_artifacts(ours)) == len(client.list_artifacts(theirs)) == 3


def test_an_interrupt_just_after_the_commit_keeps_the_runs_files(client, command, monkeypatch):
    insert_run = Tables.insert

    def interrupted(*arguments):
        insert_run(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Tables, "insert", interrupted)
        command(status=130)
    report = command("report")
    assert (len(report.ids), report.err) == (1, "")


@pytest.mark.parametrize("is_collected", [False, True])
@pytest.mark.parametrize("way", ["tables", "chosen location", "client"])
def test_an_open_store_keeps_out_of_a_deleted_experiment_and_its_successor(
    client, command, monkeypatch, way, is_collected
):
    if way == "client":
        monkeypatch.setattr("rlslab.tracking.database.TESTED_REVISIONS", set())
    (first,) = command("tracking.experiment=other").ids
    if way == "chosen location":
        client.create_experiment("rlslab", "elsewhere")
    store = Store(Address.of("outputs"))
    client.delete_experiment(store.experiment.id)
    if is_collected:
        from mlflow.cli import gc

        uri = client.tracking_uri
        CliRunner().invoke(gc, ["--backend-store-uri", uri, "--tracking-uri", uri])
        assert client.create_experiment("successor") == store.experiment.id
    for call in (
        lambda: store.add(read_record(files_of(first)), files_of(first), {}),
        lambda: store.open_sweep("key", "sweep", "writer", fresh=True),
        store.records,
    ):
        with pytest.raises(StoreError, match="was deleted"):
            call()
    assert client.search_runs([store.experiment.id], run_view_type=3) == []
    assert [path.name for path in Path("outputs/mlflow-artifacts").iterdir()] == [first]


def test_a_result_whose_run_is_deleted_while_it_is_stored_is_sent_again(
    client, command, monkeypatch
):
    client.create_experiment("rlslab", "elsewhere")
    log_batch = type(client).log_batch

    def too_late(self, run_id, *entries):
        client.delete_run(run_id)
        log_batch(self, run_id, *entries)

    with monkeypatch.context() as patch:
        patch.setattr(type(client), "log_batch", too_late)
        assert "deleted meanwhile" in command(status=1).err
    assert len(command("report").ids) == 1


@pytest.mark.parametrize(("sweep_size", "points"), [(49, 100), (50, 25)])
def test_a_large_sweep_logs_fewer_points_up_to_the_last_step(client, command, sweep_size, points):
    (first,) = command().ids
    record = read_record(files_of(first))
    record.result.curves = {"step": np.arange(1, 201), "trace_p": np.ones(200)}
    run_id = Store(Address.of("outputs")).add(record, files_of(first), {}, sweep_size)
    steps = [point.step for point in client.get_metric_history(run_id, "curve/trace_p")]
    assert (len(steps), max(steps)) == (points, 200)


def test_runs_are_named_by_what_is_swept(client, command):
    ids = command("-m", "estimator=rls,kalman", "estimator.q=0.1,1", "data.noise=2", "seed=3,4").ids
    assert [client.get_run(run_id).info.run_name for run_id in ids] == [
        f"{name} seed={seed} on static"
        for name in ("rls", "kalman q=0.1", "kalman q=1.0")
        for seed in (3, 4)
    ]


def test_the_tables_list_what_mlflows_client_lists(client, command, monkeypatch):
    monkeypatch.setattr("rlslab.tracking.catalogue.PAGE", 3)
    command(*SWEEP)
    command(*SWEEP)
    (deleted,) = command().ids
    client.delete_run(deleted)
    store = Store(Address.of("outputs"))
    foreign = client.create_run(store.experiment.id, tags={"rlslab.kind": "RUN"}).info.run_id
    ours, theirs = Tables(store.database), ClientCatalogue(client)
    for name in ("rlslab", "RLSLAB", "Default"):
        assert ours.experiment(name) == theirs.experiment(name)
    for tags, count in (({}, 4), ({"rlslab.kind": "run"}, 2), ({"rlslab.kind": "sweep"}, 1)):
        found = ours.search(store.experiment, tags)
        assert (found, len(found)) == (theirs.search(store.experiment, tags), count)
    for run_id in (foreign, deleted, "unknown"):
        assert ours.run(run_id) == theirs.run(run_id)


def test_an_existing_database_is_used_without_importing_mlflow(client):
    client.create_experiment("rlslab", Address.of("outputs").artifacts.as_uri())
    program = """
import sys, rlslab
for _ in range(2):
    rlslab.compare(["rls"], "static", steps=20, trials=2, tracking="outputs")
assert len(rlslab.load_results()) == 1 and "mlflow" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_damaged_pending_result_is_set_aside_and_the_others_are_sent(
    command, client, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr(Tables, "insert", lambda *_: 1 / 0)
        command(*SWEEP, status=1)
    next(Path("outputs/pending").rglob("arrays.npz")).write_text("")
    report = command("report", "all")
    assert "A result is damaged" in report.err
    assert len(report.ids) == len(list(Path("outputs/refused").rglob("record.json"))) == 1


def test_a_sweep_that_was_killed_is_ended_by_the_next_command(command, client):
    store = Store(Address.of("outputs"))
    outbox = Outbox.for_store(store.address, Path("outputs"))
    sweep_id = store.open_sweep("key", "sweep", outbox.folder.name)
    outbox.close(keep=True)
    command()
    assert client.get_run(sweep_id).info.status == "KILLED"


def test_a_repeated_sweep_deletes_its_own_failed_runs_and_never_a_finished_one(
    command, client, all_runs
):
    good, failed = command("-m", "lambda=0.9,2", status=1).ids
    command("-m", "lambda=0.9,2", status=1)
    Store(Address.of("outputs")).discard(good)
    runs = all_runs(client)
    assert (runs[good], runs[failed]) == (KEPT, ("FAILED", "deleted"))


def test_many_runs_are_reused_and_read_through_one_listing(command, client, monkeypatch):
    monkeypatch.setattr("rlslab.tracking.store._FEW", 1)
    command("seed=7")
    ids = command(*SWEEP).ids
    assert command(*SWEEP).ids == list(load_results(sweep="last")["run_id"]) == ids


def test_unknown_sweeps_and_runs_and_a_deleted_experiment_are_named(command, client):
    command(*SWEEP)
    with pytest.raises(InputError, match="no sweep named 'other'"):
        load_results(sweep="other")
    store = Store(Address.of("outputs"))
    with pytest.raises(InputError, match="holds no rlslab run"):
        store.records(["\0"])
    client.delete_experiment(store.experiment.id)
    with pytest.raises(StoreError, match="Restore it"):
        load_results()
