"""Stores that are only read, moved, copied or shared with other programs."""

import os
import shutil
import sqlite3
import subprocess
import sys
import time
import urllib.request
from contextlib import closing, nullcontext
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pytest

from rlslab import load_results
from rlslab.cli.main import main
from rlslab.errors import RlslabError
from rlslab.tracking import StoreWarning
from rlslab.tracking.address import Address
from rlslab.tracking.artifacts import local_path
from rlslab.tracking.store import Store

SWEEP = ("-m", "lambda=0.9,1")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def locations(database):
    query = (
        "SELECT run_uuid, artifact_uri FROM runs "
        "UNION SELECT name, artifact_location FROM experiments"
    )
    with closing(sqlite3.connect(database)) as connection:
        return dict(connection.execute(query))


def open_files():
    return [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]


def test_a_moved_read_only_store_is_read_without_a_change(command, client):
    ids = command(*SWEEP).ids
    Path("outputs").rename("moved #1 100%")
    for path in [Path("moved #1 100%"), *contents("moved #1 100%")]:
        path.chmod(0o555)
    before = contents("moved #1 100%")
    assert list(load_results("moved #1 100%", sweep="last")["run_id"]) == ids
    assert command("report", "tracking.uri='moved #1 100%/mlflow.db'", "output_dir=new").ids == ids
    assert contents("moved #1 100%") == before
    assert not Path("outputs").exists()


def test_the_interface_shows_a_moved_store_without_a_change(command, client, free_port):
    (run_id,) = command().ids
    Path("outputs").rename("moved")
    before, port = contents("moved"), free_port()
    url = f"http://127.0.0.1:{port}/get-artifact?run_id={run_id}&path=curves.csv"
    arguments = [sys.executable, "-m", "rlslab", "ui", "output_dir=moved", f"port={port}"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as ui:
        try:
            while True:
                assert ui.poll() is None, ui.stderr.read()
                try:
                    curves = urllib.request.urlopen(url, timeout=120).read()
                    break
                except urllib.error.URLError as error:
                    assert isinstance(error.reason, ConnectionRefusedError)
                    time.sleep(0.2)
        finally:
            ui.terminate()
        out, err = ui.communicate()
    assert b"snapshot" in err
    assert b"/#/experiments/1/runs?workflowType=machine_learning" in out
    assert curves.startswith(b"step,")
    assert contents("moved") == before


def test_the_interface_gets_the_store_itself_or_a_snapshot_with_new_paths(
    command, client, monkeypatch, capsys
):
    (run_id,) = command().ids
    served = []

    def start(arguments, cwd, env):
        file = env["MLFLOW_BACKEND_STORE_URI"].removeprefix("sqlite:///")
        assert "MLFLOW_WORKSPACE" not in env
        served.append((Path(file), local_path(locations(file)[run_id])))
        return nullcontext(SimpleNamespace(wait=lambda: 0, terminate=lambda: None))

    monkeypatch.setattr("rlslab.tracking.ui.subprocess", SimpleNamespace(Popen=start))
    monkeypatch.setenv("MLFLOW_WORKSPACE", "default")
    assert main(["ui"]) == 0
    Path("outputs").rename("moved")
    assert main(["ui", "output_dir=moved"]) == 0
    (own, _), (snapshot, folder) = served
    assert own == Path("outputs/mlflow.db").absolute()
    assert "snapshot" in capsys.readouterr().err
    assert not snapshot.exists()
    assert folder == Path("moved/mlflow-artifacts", run_id, "artifacts").absolute()


def test_a_draft_that_a_killed_command_left_is_removed(monkeypatch, blank_database):
    monkeypatch.setattr(
        "rlslab.tracking.database._make_tables",
        lambda uri, _: shutil.copy(blank_database, uri.removeprefix("sqlite:///")),
    )
    Path("outputs").mkdir()
    for name in ("mlflow.db", "mlflow.db-journal", "other.db"):
        Path(f"outputs/.mlflow-draft-00+{name}").touch()
    Store(Address.of("outputs"))
    assert [path.name for path in Path("outputs").glob("*draft*")] == [".mlflow-draft-00+other.db"]


@pytest.mark.parametrize(
    ("uri", "cause"), [("absent.db", "There is no store"), ("mlruns", "names no database")]
)
def test_a_uri_without_a_store_is_refused(uri, cause):
    with pytest.raises(RlslabError, match=cause):
        load_results(uri=uri)
    assert contents(".") == {}


@pytest.mark.parametrize("script", ["", "CREATE TABLE readings (volts)"])
def test_reading_makes_no_store_of_another_database(script):
    with closing(sqlite3.connect("mine.db")) as connection:
        connection.executescript(script)
    before = contents(".")
    with pytest.raises(RlslabError, match="holds no MLflow store"):
        load_results(uri="mine.db")
    assert contents(".") == before


@pytest.mark.parametrize("experiment", ["Default", "rlslab"])
def test_other_programs_runs_keep_their_locations(command, client, experiment):
    setting = f"tracking.experiment={experiment}"
    (ours,) = command(setting).ids
    client.create_run(client.get_experiment_by_name(experiment).experiment_id)
    before = locations("outputs/mlflow.db")
    Path("outputs").rename("moved")
    (new,) = command(setting, "output_dir=moved").ids
    folder = Path("moved/mlflow-artifacts").absolute()
    expected = {run_id: (folder / run_id / "artifacts").as_uri() for run_id in (ours, new)}
    assert locations("moved/mlflow.db") == before | expected


@pytest.mark.parametrize(
    "folder", ["big disk", "shared/team-artifacts", "shared/mlflow-artifacts", "mlruns/team"]
)
@pytest.mark.parametrize("spelling", [str, lambda path: path.absolute().as_uri()])
def test_a_folder_that_was_chosen_for_the_experiment_is_used(command, client, folder, spelling):
    # Other stores nearby, which this one is no copy of.
    Path("shared").mkdir()
    for name in ("mlflow.db", "shared/mlflow.db", "shared/team.db"):
        shutil.copy("outputs/mlflow.db", name)
    client.create_experiment("rlslab", spelling(Path(folder)))
    ids = command().ids + command(*SWEEP).ids[:1]
    assert all(Path(folder, run_id, "artifacts/record.json").is_file() for run_id in ids)
    assert not Path("outputs/mlflow-artifacts").exists()
    assert set(ids) <= set(load_results()["run_id"])


def test_files_at_a_relative_location_are_found_from_another_folder(command, client, monkeypatch):
    command()
    with closing(sqlite3.connect("outputs/mlflow.db")) as database, database:
        database.execute("UPDATE experiments SET artifact_location = 'shared/team-artifacts'")
    ids = command(*SWEEP, "seed=5").ids
    assert Path("shared/team-artifacts", ids[0], "artifacts/record.json").is_file()
    monkeypatch.chdir("outputs")
    assert list(load_results(".", sweep="last")["run_id"]) == ids


def test_a_moved_store_of_an_earlier_release_keeps_its_files_beside_it(command, client):
    client.create_experiment("rlslab", Address.of("outputs").artifacts.as_uri())
    ids = command().ids
    Path("outputs").rename("moved")
    ids += command("output_dir=moved").ids + command("output_dir=moved").ids
    assert {path.name for path in Path("moved/mlflow-artifacts").iterdir()} == set(ids)
    assert not Path("outputs").exists()


def test_a_copy_neither_reads_nor_writes_the_original(command, client):
    lost, kept = command(*SWEEP).ids
    shutil.copytree("outputs", "copy")
    shutil.rmtree(f"copy/mlflow-artifacts/{lost}")
    before = contents("outputs")
    with pytest.warns(StoreWarning, match=lost):
        assert list(load_results("copy")["run_id"]) == [kept]
    again = command(*SWEEP, "output_dir=copy").ids
    assert set(again) & {lost, kept} == {kept}
    assert set(load_results("copy", sweep="last")["run_id"]) == set(again)
    assert contents("outputs") == before


def test_a_renamed_database_finds_its_files(command, client):
    ids = command().ids
    Path("outputs/mlflow.db").rename("outputs/old.db")
    Path("outputs").rename("moved")
    assert list(load_results(uri="moved/old.db")["run_id"]) == ids


@pytest.mark.skipif(sys.platform != "linux", reason="open files are listed under /proc")
def test_no_database_is_open_when_it_is_renamed_or_after_use(monkeypatch, tmp_path):
    rename, was_open = Path.replace, []

    def watched(path, target):
        was_open.append(os.path.realpath(path) in open_files())
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", watched)
    Store(Address.of("outputs")).records()
    assert was_open == [False]
    assert not [path for path in open_files() if path.startswith(str(tmp_path))]
    assert not list(Path("outputs").glob(".mlflow-draft-*"))


@pytest.mark.parametrize("path", [r"\\nas\lab\my runs\a", r"C:\Users\Zoë\100%\a"])
def test_windows_paths_come_back_from_their_uris(path):
    found = local_path(PureWindowsPath(path).as_uri())
    assert PureWindowsPath(found.as_posix()) == PureWindowsPath(path)
