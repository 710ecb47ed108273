"""What reaches a tracking server, seen by a proxy in front of a real one."""

import base64
import http.client
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from rlslab import load_results
from rlslab.tracking import StoreError, StoreWarning


@pytest.fixture(scope="module")
def server(blank_database, tmp_path_factory, free_port):
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    shutil.copy(blank_database, folder)
    options = f"--backend-store-uri sqlite:///mlflow.db --workers 1 --port {port}".split()
    settings = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    # One test keeps its artifacts behind a second proxy.
    settings["MLFLOW_ALLOWED_HOST_ADDRESSED_ARTIFACT_SCHEMES"] = "mlflow-artifacts"
    process = subprocess.Popen(
        [sys.executable, "-m", "mlflow", "server", *options],
        cwd=folder,
        env=os.environ | settings,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        while True:
            assert process.poll() is None
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.2)
        yield port
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


class Forward(BaseHTTPRequestHandler):
    def forward(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.logins.append(self.headers.get("Authorization"))
        status, answer = self.server.fault(self.command, self.path), b'{"message": "no"}'
        if not status:
            upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream)
            upstream.request(self.command, self.path, body, dict(self.headers))
            response = upstream.getresponse()
            status, answer = response.status, response.read()
            upstream.close()
        self.send_response(status)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    do_GET = do_POST = do_PUT = forward

    def log_message(self, *_):
        pass


@pytest.fixture
def proxy(server, monkeypatch, tmp_path):
    """Start a proxy. Its `fault` may give a status to answer with instead of forwarding."""
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", tmp_path.name)
    monkeypatch.setattr("rlslab.tracking.client.PAUSES", (0.001,) * 5)
    started = []

    def start(fault=lambda method, path: None):
        made = ThreadingHTTPServer(("127.0.0.1", 0), Forward)
        made.upstream, made.fault, made.logins = server, fault, []
        made.host = f"127.0.0.1:{made.server_port}"
        made.setting = f"tracking.uri=http://{made.host}"
        threading.Thread(target=made.serve_forever, args=(0.01,)).start()
        started.append(made)
        return made

    yield start
    for made in started:
        made.shutdown()
        made.server_close()


def basic(login):
    return f"Basic {base64.b64encode(login.encode()).decode()}"


def test_each_login_goes_only_to_its_own_server(command, proxy):
    ann, bob, anyone = proxy(), proxy(), proxy()
    before = dict(os.environ)
    ids = command("-m", f"tracking.uri=http://ann:one@{ann.host}").ids
    uris = [f"http://ann:one@{ann.host}", f"http://bob:t%C3%B6@{bob.host}", f"http://{anyone.host}"]
    with ThreadPoolExecutor(3) as pool:
        frames = list(pool.map(lambda uri: load_results(uri=uri, sweep="last"), uris * 2))
    assert [list(frame["run_id"]) for frame in frames] == [ids] * 6
    assert set(ann.logins) == {basic("ann:one")}
    assert set(bob.logins) == {basic("bob:tö")}
    assert set(anyone.logins) == {None}
    assert dict(os.environ) == before


def test_artifacts_on_another_host_do_not_get_the_login(command, proxy):
    from mlflow import MlflowClient

    front, files = proxy(), proxy()
    location = f"mlflow-artifacts://{files.host}/elsewhere"
    name = os.environ["MLFLOW_EXPERIMENT_NAME"]
    MlflowClient(f"http://{front.host}").create_experiment(name, location)
    uri = f"http://ann:one@{front.host}"
    assert command(f"tracking.uri={uri}").ids == list(load_results(uri=uri)["run_id"])
    assert set(files.logins) == {None}


@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_server_is_tried_again(command, proxy, status):
    seen = set()
    busy = proxy(lambda *request: None if request in seen else seen.add(request) or status)
    ids = command("-m", busy.setting).ids
    assert list(load_results(uri=f"http://{busy.host}", sweep="last")["run_id"]) == ids


@pytest.mark.parametrize(
    ("status", "cause", "tries"),
    [
        (503, "busy", 6),
        (401, "refuses the login", 1),
        (403, "denies it", 1),
        (502, "not answer", 1),
    ],
)
def test_a_server_that_keeps_refusing_is_given_up(proxy, status, cause, tries):
    closed = proxy(lambda *_: status)
    with pytest.raises(StoreError, match=cause):
        load_results(uri=f"http://{closed.host}")
    assert len(closed.logins) == tries


def test_a_server_that_is_down_or_speaks_no_tls_is_named_as_such(proxy, free_port):
    with pytest.raises(StoreError, match="does not answer"):
        load_results(uri=f"http://127.0.0.1:{free_port()}")
    with pytest.raises(StoreError, match="no trusted TLS connection"):
        load_results(uri=f"https://{proxy().host}")


def test_an_outage_while_files_are_read_is_not_blamed_on_the_run(command, proxy):
    command(proxy().setting)
    failing = proxy(lambda method, path: 502 if "artifacts" in path else None)
    with pytest.raises(StoreError, match="does not answer"):
        load_results(uri=f"http://{failing.host}")


def test_a_workspace_on_a_server_without_them_is_refused(command, proxy, monkeypatch):
    monkeypatch.setenv("MLFLOW_WORKSPACE", "team")
    assert "does not support workspaces" in command(proxy().setting, status=1).err


@pytest.mark.parametrize(("status", "tries"), [(413, 1), (500, 3)])
def test_a_result_that_a_server_never_takes_is_set_aside(command, proxy, all_runs, status, tries):
    from mlflow import MlflowClient

    strict = proxy(lambda method, path: status if method == "PUT" else None)
    client = MlflowClient(f"http://{strict.host}")
    before = all_runs(client)
    command(strict.setting, status=1)
    for _ in range(tries - 1):
        assert not Path("outputs/refused").exists()
        command("report", strict.setting, status=1)
    assert len(list(Path("outputs/refused").rglob("record.json"))) == 1
    assert not list(Path("outputs/pending").rglob("record.json"))
    assert {stage for run, (_, stage) in all_runs(client).items() if run not in before} == {
        "deleted"
    }


def test_a_run_whose_files_are_forbidden_does_not_hide_the_others(command, proxy):
    hidden, shown = command("-m", "lambda=0.9,1", proxy().setting).ids
    strict = proxy(lambda method, path: 403 if "artifacts" in path and hidden in path else None)
    with pytest.warns(StoreWarning, match=hidden):
        assert list(load_results(uri=f"http://{strict.host}")["run_id"]) == [shown]


def test_the_first_call_leaves_the_environment_alone_and_starts_no_telemetry(command, client):
    command()
    script = """
import os, sys, rlslab
from rlslab.tracking.store import Address, Store
before = dict(os.environ)
# Only a new experiment makes rlslab load MLflow for a database.
Store(Address.of("outputs", experiment="new"))
assert len(rlslab.load_results()) == 1 and "mlflow" in sys.modules
assert dict(os.environ) == before, dict(os.environ).items() ^ before.items()
from mlflow.telemetry import get_telemetry_client, utils
assert not utils.is_telemetry_disabled(), "it would be off even without rlslab"
assert get_telemetry_client() is None
"""
    # MLflow turns telemetry off by itself when it sees the variables of pytest or of a CI.
    bare = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
    done = subprocess.run([sys.executable, "-c", script], env=bare, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
