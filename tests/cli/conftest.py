import contextlib
import io
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hydra.core.config_store import ConfigStore

from rlslab import registry
from rlslab.cli.main import main
from rlslab.tracking.address import Address
from rlslab.tracking.store import Store

MOODY = '''
import os, time
from pathlib import Path

from rlslab.estimators.base import Estimator
from rlslab.registry import register
from rlslab.settings import choice, number


@register("moody")
class Moody(Estimator):
    """LMS that misbehaves on request."""

    mu = number(0.05, "step size", above=0)
    mood = choice("fine", "what it does", ("fine", "loud", "raise", "crash", "wait"))

    def step(self, state, x, y):
        if self.mood == "raise":
            raise KeyError("[red]no luck")
        if self.mood == "crash":
            os._exit(7)
        if self.mood == "loud":
            print("chatter")
        while self.mood == "wait" and Path("hold").exists():
            Path("waiting").touch()
            time.sleep(0.02)
        state.theta = state.theta + self.mu * x * (y - x @ state.theta)
'''


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def runs(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return [json.loads(line, parse_constant=refuse) for line in self.out.splitlines()]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """Each test has its own working folder, and the plugins that it loads do not outlive it."""
    monkeypatch.chdir(tmp_path)
    for name in ("MLFLOW_TRACKING_URI", "MLFLOW_TRACKING_USERNAME", "MLFLOW_TRACKING_PASSWORD"):
        monkeypatch.setenv(name, "")
        monkeypatch.delenv(name)
    known = {kind: registry.plugins(kind) for kind in ("estimator", "data", "metric")}
    monkeypatch.setattr(registry, "_plugins", known)
    modules = set(sys.modules)
    yield
    for name in set(sys.modules) - modules:
        if name.startswith("rlslab_plugin_"):
            del sys.modules[name]
    for kind in known:
        ConfigStore.instance().repo.pop(kind, None)


@pytest.fixture
def rlslab():
    """Run a command in this process, and expect its exit `status`."""

    def run(*arguments, status=0):
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            outcome = Outcome(main(list(map(str, arguments))), out.getvalue(), err.getvalue())
        assert outcome.status == status, outcome.out + outcome.err
        return outcome

    return run


@pytest.fixture
def small():
    return "data=static", "steps=60", "trials=3"


@pytest.fixture
def no_pages(monkeypatch):
    """Skip drawing reports, which have their own tests. Lists the sweeps that were to be drawn."""
    drawn = []
    monkeypatch.setattr("rlslab.report.build_report", lambda sweep, *_, **__: drawn.append(sweep))
    return drawn


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("empty")
    Store(Address.of(folder, f"sqlite:///{folder}/mlflow.db"))
    return folder / "mlflow.db"


@pytest.fixture
def store(empty_store, tmp_path):
    """The default store, copied because making one takes seconds."""
    (tmp_path / "outputs").mkdir()
    return Path(shutil.copy(empty_store, tmp_path / "outputs"))


@pytest.fixture
def statuses():
    """Run id -> status of the runs of a kind, read with SQL and not through rlslab."""

    def read(database="outputs/mlflow.db", kind="run"):
        query = (
            "SELECT run_uuid, status FROM runs JOIN tags USING (run_uuid) "
            "WHERE lifecycle_stage = 'active' AND key = 'rlslab.kind' AND value = ?"
        )
        with contextlib.closing(sqlite3.connect(database, timeout=30)) as connection:
            return dict(connection.execute(query, [kind]))

    return read


@pytest.fixture
def moody(tmp_path):
    (tmp_path / "moody.py").write_text(MOODY)
    return "plugins=[moody.py]"


@pytest.fixture
def table():
    """Write a CSV file in which the second column is about 1 + 2 times the first."""

    def write(path="log.csv", names=("x", "y"), rows=80):
        x, noise = np.random.default_rng(0).normal(size=(2, rows))
        values = np.column_stack([x, 1 + 2 * x + 0.1 * noise])
        header = ",".join(f'"{name}"' for name in names)
        np.savetxt(path, values, delimiter=",", header=header, comments="", encoding="utf-8")
        return values

    return write


@pytest.fixture
def start():
    """Start Python with these arguments in its own process group, which ends with the test."""
    started = []

    def launch(*arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
        command = [sys.executable, *arguments]
        started.append(subprocess.Popen(command, text=True, start_new_session=True, **options))
        return started[-1]

    yield launch
    for process in started:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


@pytest.fixture
def wait_for():
    def wait(condition):
        deadline = time.monotonic() + 240
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.05)

    return wait
