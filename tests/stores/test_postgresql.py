"""Against a PostgreSQL cluster of the tests' own, on loopback."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from sqlalchemy import NullPool, create_engine

from rlslab import load_results
from rlslab.errors import RlslabError
from rlslab.tracking import StoreWarning

psycopg2 = pytest.importorskip("psycopg2", reason="the PostgreSQL driver is not installed")
SWEEP = ("-m", "lambda=0.9,1")


class Cluster:
    def __init__(self, port):
        self.port = port

    def uri(self, user, database="lab", password="s3cret"):
        return f"postgresql://{user}:{password}@127.0.0.1:{self.port}/{database}"

    def execute(self, *statements, database="lab", user="boss"):
        connection = psycopg2.connect(self.uri(user, database))
        connection.autocommit = True
        cursor = connection.cursor()
        for statement in statements:
            cursor.execute(statement)
        rows = cursor.fetchall() if cursor.description else None
        connection.close()
        return rows


@pytest.fixture(scope="module")
def cluster(free_port):
    found = shutil.which("initdb") or max(
        Path("/usr/lib").glob("postgresql/*/bin/initdb"), default=""
    )
    if not found:
        pytest.skip("PostgreSQL is not installed")
    tools, cluster = Path(found).resolve().parent, Cluster(free_port())
    # PostgreSQL refuses to run as root, and no other user may enter pytest's folders.
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:

        def run(tool, *arguments):
            command = [tools / tool, "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text("s3cret")
        for path in (folder, Path(folder, "password")) if user else ():
            shutil.chown(path, user)
        run(
            "initdb",
            "-N",
            "-U",
            "boss",
            "-A",
            "md5",
            "--pwfile=password",
            "-E",
            "UTF8",
            "--locale=C",
        )
        options = f"-h 127.0.0.1 -p {cluster.port} -k '' -F"
        run("pg_ctl", "-w", "-l", "log", "-o", options, "start")
        try:
            users = [f"CREATE USER {name} PASSWORD 's3cret'" for name in ("ann", "bob", "eve")]
            databases = [f"CREATE DATABASE {name} OWNER ann" for name in ("lab", "bare")]
            cluster.execute(*users, *databases, database="postgres")
            cluster.execute("REVOKE CREATE ON SCHEMA public FROM PUBLIC", database="bare")
            yield cluster
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


@pytest.fixture(scope="module")
def lab(cluster, tmp_path_factory):
    """A store that two commands made at the same time, and that Ann then shared as the docs say."""
    folder = tmp_path_factory.mktemp("first")
    settings = [f"tracking.uri={cluster.uri('ann')}", "tracking.experiment=first", "trials=2"]
    command = [sys.executable, "-m", "rlslab", "data=static", "steps=20", *settings]
    twins = [subprocess.Popen(command, cwd=folder) for _ in range(2)]
    assert [twin.wait() for twin in twins] == [0, 0]
    with pytest.raises(RlslabError, match="permission denied for table"):
        load_results(uri=cluster.uri("bob"), experiment="first")
    page = (Path(__file__).parents[2] / "docs/storage.md").read_text("utf-8")
    for statements in re.findall(r"```sql\n(.*?)```", page, re.DOTALL):
        cluster.execute(statements.replace("colleague", "bob"), user="ann")
    return cluster


def test_two_users_each_write_in_their_own_folder(command, lab):
    ann, bob = ((f"tracking.uri={lab.uri(name)}", f"output_dir={name}") for name in ("ann", "bob"))
    first = command(*SWEEP, *ann).ids
    before = {path: path.stat().st_mtime_ns for path in Path("ann").rglob("*")}
    assert command(*SWEEP, *bob).ids == first
    (extra,) = command(*bob).ids
    assert Path("bob/mlflow-artifacts", extra, "artifacts/record.json").is_file()
    assert {path: path.stat().st_mtime_ns for path in Path("ann").rglob("*")} == before

    # As if Ann worked on another machine.
    Path("ann").rename("far")
    second = command(*SWEEP, *bob)
    assert "computed again" in second.err
    assert not Path("ann").exists()
    with pytest.warns(StoreWarning, match=first[0]):
        assert set(load_results("bob", uri=lab.uri("bob"))["run_id"]) == {extra, *second.ids}
    assert set(load_results("far", uri=lab.uri("ann"))["run_id"]) == {extra, *first, *second.ids}
    assert lab.execute("SELECT count(*) FROM runs WHERE lifecycle_stage <> 'active'") == [(0,)]


@pytest.mark.parametrize(
    ("login", "cause"),
    [
        (("ann", "absent"), "database that does not exist"),
        (("ann", "lab", "wr@ng/s3cret"), "refuses the login"),
        (("eve", "lab"), "permission denied for table"),
        (("eve", "bare"), "permission denied for schema"),
    ],
)
def test_each_failure_gets_its_own_cause(command, lab, login, cause):
    err = command(f"tracking.uri='{lab.uri(*login)}'", status=1).err
    assert cause in err
    assert "s3cret" not in err
    assert "version of MLflow" not in err
    assert list(Path("outputs/pending").rglob("record.json"))


def test_a_user_who_may_only_read_reads_and_keeps_results_for_later(command, lab):
    setting = "tracking.experiment=readable"
    ids = command(f"tracking.uri={lab.uri('ann')}", setting).ids
    lab.execute("CREATE USER guest PASSWORD 's3cret'")
    lab.execute("GRANT SELECT ON ALL TABLES IN SCHEMA public TO guest")
    assert list(load_results(uri=lab.uri("guest"), experiment="readable")["run_id"]) == ids
    assert "grant" in command(f"tracking.uri={lab.uri('guest')}", setting, status=1).err
    lab.execute("GRANT ALL ON ALL TABLES IN SCHEMA public TO guest")
    assert len(command("report", f"tracking.uri={lab.uri('guest')}", setting).ids) == 2


def test_the_docs_statements_let_a_colleague_make_an_experiment(command, lab):
    ids = command(f"tracking.uri={lab.uri('bob')}", "tracking.experiment=bobs").ids
    assert list(load_results(uri=lab.uri("ann"), experiment="bobs")["run_id"]) == ids


def test_an_older_store_is_left_unchanged(command, lab, make_older, upgrade_as_told):
    # A database that is in use cannot be copied.
    others = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = 'lab'"
    lab.execute(others, "CREATE DATABASE older TEMPLATE lab OWNER ann", database="postgres")
    uri = lab.uri("ann", "older")
    make_older(uri.replace("://", "+psycopg2://"))
    state = (
        "SELECT version_num, (SELECT count(*) FROM information_schema.columns), "
        "(SELECT count(*) FROM runs) FROM alembic_version"
    )
    before = lab.execute(state, database="older")
    err = command(f"tracking.uri={uri}", status=1).err
    with pytest.raises(RlslabError, match="db upgrade"):
        load_results(uri=uri)
    assert lab.execute(state, database="older") == before
    assert "s3cret" not in err
    upgrade_as_told(err, "ann:s3cret@")
    assert "Stored 1 result" in command(f"tracking.uri={uri}").err


@pytest.mark.parametrize("letters", [47, 120])
def test_a_folder_with_a_long_name_is_used(command, lab, monkeypatch, tmp_path_factory, letters):
    from mlflow import MlflowClient

    folder = tmp_path_factory.mktemp("a") / f"{'я' * letters} #1%"
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", folder.name)
    outcome = command(*SWEEP, f"tracking.uri={lab.uri('ann')}")
    assert list(load_results(uri=lab.uri("ann"), sweep="last")["run_id"]) == outcome.ids
    if letters == 120:
        assert outcome.err.count("too long for MLflow's tables") == 1
        return
    assert outcome.err == ""
    assert list(load_results("other", uri=lab.uri("bob"))["run_id"]) == outcome.ids
    client = MlflowClient(lab.uri("ann").replace("://", "+psycopg2://"))
    assert len(client.list_artifacts(outcome.ids[0])) == 3


def test_tables_whose_making_was_cut_short_are_finished(command, cluster):
    from mlflow.store.tracking.dbmodels.initial_models import Base

    cluster.execute("CREATE DATABASE half OWNER ann", database="postgres")
    uri = cluster.uri("ann", "half").replace("://", "+psycopg2://")
    Base.metadata.create_all(create_engine(uri, poolclass=NullPool))
    assert command(f"tracking.uri={uri}").ids == list(load_results(uri=uri)["run_id"])


def test_a_hidden_schema_is_not_taken_for_an_empty_database(cluster):
    cluster.execute("CREATE DATABASE hidden", database="postgres")
    hide = "CREATE TABLE latest_metrics (); REVOKE ALL ON SCHEMA public FROM PUBLIC"
    cluster.execute(hide, database="hidden")
    with pytest.raises(RlslabError, match="permission denied for schema public"):
        load_results(uri=cluster.uri("eve", "hidden"))


def test_an_unknown_driver_is_named(free_port):
    with pytest.raises(RlslabError, match="unknown database driver"):
        load_results(uri=f"postgresql+typo://127.0.0.1:{free_port()}/lab")


def test_reading_makes_no_tables(cluster):
    with pytest.raises(RlslabError, match="holds no MLflow store"):
        load_results(uri=cluster.uri("ann", "bare"))
    query = "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"
    assert cluster.execute(query, database="bare") == []


def test_a_dead_and_a_silent_server_do_not_answer(free_port):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for port in (free_port(), silent.getsockname()[1]):
            with pytest.raises(RlslabError, match="does not answer"):
                load_results(uri=Cluster(port).uri("ann"))


def test_a_missing_driver_is_named(monkeypatch, free_port):
    monkeypatch.setitem(sys.modules, "psycopg2", None)
    with pytest.raises(RlslabError, match="pip install 'psycopg2-binary'"):
        load_results(uri=f"postgresql+psycopg2://127.0.0.1:{free_port()}/lab")
