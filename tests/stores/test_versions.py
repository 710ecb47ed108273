"""Stores of other versions of MLflow, and stores that are divided into workspaces."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from sqlalchemy import Engine, event

from rlslab import compare, load_comparison, load_results
from rlslab.cli.main import main
from rlslab.tracking import StoreError
from rlslab.tracking.address import Address
from rlslab.tracking.store import Store
from rlslab.tracking.ui import runs_page

SWEEP = ("-m", "lambda=0.8,0.9")
FILE = Path("outputs/mlflow.db")


def execute(script):
    with closing(sqlite3.connect(FILE)) as connection:
        connection.executescript(script)


def test_an_older_store_is_left_unchanged_until_its_user_upgrades_it(
    command, client, make_older, upgrade_as_told, capsys
):
    first = command("tracking.experiment=earlier").ids
    make_older(client.tracking_uri)
    before = FILE.read_bytes()
    errors = [command(*arguments, status=1).err for arguments in ((), ("report",), SWEEP)]
    assert main(["ui"]) == 1
    errors.append(" ".join(capsys.readouterr().err.split()))
    for read in (load_results, load_comparison):
        with pytest.raises(StoreError) as refusal:
            read()
        errors.append(str(refusal.value))
    with pytest.warns(UserWarning, match="db upgrade"):
        compare(["rls"], "static", steps=30, trials=2, tracking="outputs")
    assert FILE.read_bytes() == before
    assert all("older than" in error and "db upgrade" in error for error in errors)
    upgrade_as_told(errors[0])
    report = command("report", "all")
    assert "Stored 4 results" in report.err
    assert len(report.ids) == 4
    assert list(load_results(experiment="earlier")["run_id"]) == first


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("UPDATE alembic_version SET version_num = 'later'", "newer than"),
        ("DROP TABLE alembic_version", "older than"),
        ("DROP TABLE input_tags", "lacks some tables"),
        ("DROP TABLE alembic_version; DROP TABLE runs", "another program's tables"),
    ],
)
def test_no_other_schema_is_changed(command, client, script, cause):
    execute(script)
    before = FILE.read_bytes()
    assert cause in command(status=1).err
    with pytest.raises(StoreError, match=cause):
        load_results()
    assert FILE.read_bytes() == before
    assert list(Path("outputs/pending").rglob("record.json"))


def test_a_store_that_is_migrated_while_it_is_open_is_not_written(client):
    store = Store(Address.of("outputs"))
    execute("UPDATE alembic_version SET version_num = 'later'")
    before = FILE.read_bytes()
    with pytest.raises(StoreError, match="migrated meanwhile"):
        store.open_sweep("key", "sweep", "writer", fresh=True)
    assert FILE.read_bytes() == before


def test_the_installed_mlflow_has_a_tested_schema(client):
    assert Store(Address.of("outputs")).tables is not None


def test_an_untested_schema_is_left_to_mlflows_client(command, client, monkeypatch):
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    monkeypatch.setattr("rlslab.tracking.database.TESTED_REVISIONS", set())
    writers = set()

    def note(connection, cursor, statement, *_):
        if statement.startswith(("INSERT", "UPDATE", "DELETE")):
            writers.add(connection.engine)

    event.listen(Engine, "before_cursor_execute", note)
    try:
        ids = command(*SWEEP).ids
        assert command(*SWEEP).ids == list(load_results(sweep="last")["run_id"]) == ids
        client.delete_experiment(client.get_experiment_by_name("rlslab").experiment_id)
        assert command().ids == list(load_results()["run_id"])
    finally:
        event.remove(Engine, "before_cursor_execute", note)
    assert writers == {SqlAlchemyStore._engine_map[client.tracking_uri]}


@pytest.fixture
def workspaces(blank_database, monkeypatch):
    """Workspaces are on, and the default store has one named `team`."""
    FILE.parent.mkdir()
    FILE.write_bytes(blank_database.read_bytes())
    execute("INSERT INTO workspaces (name) VALUES ('team')")
    monkeypatch.setenv("MLFLOW_ENABLE_WORKSPACES", "true")


def test_each_workspace_has_its_own_runs(command, workspaces, monkeypatch):
    default = command(*SWEEP).ids
    monkeypatch.setenv("MLFLOW_WORKSPACE", "team")
    team = command(*SWEEP).ids
    assert command(*SWEEP).ids == list(load_results()["run_id"]) == team
    assert not set(team) & set(default)
    assert Path("outputs/mlflow-artifacts", team[0]).is_dir()
    assert "workspace=team" in runs_page(5000, "2")
    monkeypatch.delenv("MLFLOW_WORKSPACE")
    assert list(load_results()["run_id"]) == default


def test_a_mistyped_workspace_is_refused(command, workspaces, monkeypatch):
    monkeypatch.setenv("MLFLOW_WORKSPACE", "teem")
    err = command(status=1).err
    assert "no workspace 'teem'" in err
    assert "Did you mean 'team'" in err


def test_a_divided_store_needs_workspaces_on(command, workspaces, monkeypatch):
    monkeypatch.delenv("MLFLOW_ENABLE_WORKSPACES")
    execute("INSERT INTO experiments (name, workspace) VALUES ('theirs', 'team')")
    assert "Set MLFLOW_ENABLE_WORKSPACES=true" in command(status=1).err


def test_a_workspace_without_effect_is_named(command, client, monkeypatch):
    monkeypatch.setenv("MLFLOW_WORKSPACE", "team")
    assert "MLFLOW_WORKSPACE=team is ignored" in command().err
