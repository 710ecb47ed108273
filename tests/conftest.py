import compileall
import contextlib
import gc
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).resolve().parent.parent

# The workers fill the cores, and an idle thread of BLAS waits by spinning.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Numba colours the message of every typing rule that it tries in vain.
os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")
# As in a command: Numba and MLflow make millions of objects that are no garbage.
gc.set_threshold(200_000, 50, 100)

# No deadline: the first example may have to compile a kernel.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("quick", settings.get_profile("seeded"), max_examples=6)
settings.load_profile("seeded")


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        # Where Python is told to keep no bytecode, every process would compile the source again.
        compileall.compile_dir(ROOT / "rlslab", quiet=2)


@pytest.fixture(scope="session", autouse=True)
def kernels_compile_untraced():
    """Their lines do not count, and coverage would slow Numba down."""
    from coverage import Coverage

    from rlslab.kernels import compiler

    def untraced(*arguments, real=compiler._compile):
        trace = sys.gettrace()
        sys.settrace(None)
        try:
            return real(*arguments)
        finally:
            sys.settrace(trace)

    with pytest.MonkeyPatch.context() as patch:
        if Coverage.current():
            patch.setattr(compiler, "_compile", untraced)
        yield


@pytest.fixture(scope="session", autouse=True)
def migrations_run_once(tmp_path_factory):
    """MLflow takes seconds to make its tables, so later SQLite stores start with a copy of them."""
    from sqlalchemy import make_url

    from rlslab.tracking import database

    tables = tmp_path_factory.mktemp("tables") / "empty.db"

    def make_tables(uri, address, real=database._make_tables):
        file = Path(make_url(uri).database or "")
        is_new = address.database is not None and not file.exists()
        if is_new and tables.exists():
            shutil.copy(tables, file)
        real(uri, address)
        if is_new and not tables.exists():
            with contextlib.closing(sqlite3.connect(shutil.copy(file, tables))) as connection:
                connection.executescript("DELETE FROM experiments")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(database, "_make_tables", make_tables)
        yield


@pytest.fixture(scope="session")
def blank_database(tmp_path_factory):
    """A store without experiments of rlslab's, to be copied."""
    from rlslab.tracking.address import Address
    from rlslab.tracking.store import Store

    folder = tmp_path_factory.mktemp("blank")
    Store(Address.of(folder, f"sqlite:///{folder}/mlflow.db", "Default"))
    return folder / "mlflow.db"


@pytest.fixture(scope="session")
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the published data sets are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def warm_command():
    """The words that stand for `python -m rlslab`, and start sooner. See warm.py."""
    if sys.platform != "linux":
        yield [sys.executable, "-m", "rlslab"]
        return
    script = str(ROOT / "tests/warm.py")
    # Not in pytest's folder, since the path of a socket must be short.
    with tempfile.TemporaryDirectory() as folder:
        address = f"{folder}/socket"
        with socket.create_server(address, family=socket.AF_UNIX) as listener:
            command = [sys.executable, script, "serve", str(listener.fileno())]
            pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
            server = subprocess.Popen(command, pass_fds=[listener.fileno()], **pipes)
        with server:
            yield [sys.executable, "-IS", script, address]
            server.terminate()


@pytest.fixture
def cli(tmp_path, warm_command):
    """Runs `python -m rlslab` in a process of its own, by default in an empty folder."""

    def run(*args, cwd=tmp_path, input=None, env=None, check=True):
        environment = {k: v for k, v in os.environ.items() if k != "MLFLOW_TRACKING_URI"}
        done = subprocess.run(
            [*warm_command, *map(str, args)],
            cwd=cwd,
            input=input or "",
            env={**environment, **(env or {})},
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    return run
