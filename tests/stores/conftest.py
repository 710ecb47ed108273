import contextlib
import io
import json
import os
import shlex
import shutil
import socket
from types import SimpleNamespace

import pytest
from click.testing import CliRunner
from sqlalchemy import NullPool, create_engine

from rlslab.cli.main import main


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """An empty working folder, no MLflow settings, and no time spent on drawing reports."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("MLFLOW_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("rlslab.report.build_report", lambda *_, **__: None)


@pytest.fixture
def command():
    """Run a command in this process; unless it is `report`, on a small simulation."""

    def run(*arguments, status=0):
        small = () if arguments[:1] == ("report",) else ("data=static", "steps=20", "trials=2")
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            found = main([*arguments, *small, "format=json"])
        assert found == status, err.getvalue()
        assert "Traceback" not in err.getvalue()
        ids = [json.loads(line)["run_id"] for line in out.getvalue().splitlines()]
        return SimpleNamespace(ids=ids, err=" ".join(err.getvalue().split()))

    return run


@pytest.fixture
def client(blank_database, tmp_path):
    """MLflow's own client for the default store, which is copied because making one is slow."""
    from mlflow import MlflowClient

    (tmp_path / "outputs").mkdir()
    return MlflowClient(f"sqlite:///{shutil.copy(blank_database, tmp_path / 'outputs')}")


@pytest.fixture(scope="session")
def make_older():
    """Take a store back to the schema of MLflow 3.17, by MLflow's own migrations."""

    def downgrade(uri):
        from alembic import command
        from mlflow.store.db.utils import _get_alembic_config

        with create_engine(uri, poolclass=NullPool).begin() as connection:
            config = _get_alembic_config(uri)
            config.attributes["connection"] = connection
            command.downgrade(config, "dc11669786a5")

    return downgrade


@pytest.fixture(scope="session")
def upgrade_as_told():
    """Run the command that a message gives. `login` is added to a URI that has a host."""

    def upgrade(message, login=""):
        from mlflow.db import commands

        *words, uri = shlex.split(message.split("`")[1])
        assert words == ["python", "-m", "mlflow", "db", "upgrade"]
        done = CliRunner().invoke(commands, ["upgrade", uri.replace("://", f"://{login}")])
        assert done.exit_code == 0, done.exception

    return upgrade


@pytest.fixture
def all_runs():
    """Run id -> (status, lifecycle stage) of every run that is not a sweep's parent."""

    def read(client):
        experiments = [experiment.experiment_id for experiment in client.search_experiments()]
        return {
            run.info.run_id: (run.info.status, run.info.lifecycle_stage)
            for run in client.search_runs(experiments, run_view_type=3)
            if run.data.tags.get("rlslab.kind") != "sweep"
        }

    return read


@pytest.fixture(scope="session")
def free_port():
    def find():
        with socket.create_server(("127.0.0.1", 0)) as listener:
            return listener.getsockname()[1]

    return find
