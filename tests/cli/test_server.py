"""Against a real MLflow server, and MLflow's interface, on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import urllib.request
from pathlib import Path

import pytest

from rlslab.tracking import load_results


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def answers(port):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        return direct.open(f"http://127.0.0.1:{port}/health", timeout=5).status == 200
    except OSError:
        return False


def test_a_server_that_goes_down_loses_nothing_and_learns_no_password(
    rlslab, start, wait_for, port, empty_store, small, moody, statuses, no_pages, monkeypatch
):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    Path("server").mkdir()
    shutil.copy(empty_store, "server")

    def serve():
        options = f"--backend-store-uri sqlite:///mlflow.db --workers 1 --port {port}".split()
        quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
        server = start("-m", "mlflow", "server", *options, cwd="server", **quiet)
        wait_for(lambda: answers(port))
        return server

    tracking = (f"tracking.uri=http://ann:s3cret@127.0.0.1:{port}", "tracking.experiment=remote")
    sweep = ("-m", *small, moody, "estimator=moody", "estimator.mood=fine,wait,loud", *tracking)
    server = serve()
    Path("hold").touch()
    first = start("-m", "rlslab", *sweep)
    wait_for(Path("waiting").exists)
    os.killpg(server.pid, signal.SIGKILL)
    server.wait()
    Path("hold").unlink()
    out, err = first.communicate()
    assert first.returncode == 1
    assert f"http://127.0.0.1:{port} does not answer" in err
    assert "3 runs, 1 of them stored" in out
    single = rlslab(*small, *tracking, "format=json", status=1)
    assert single.runs[0]["run_id"] is None
    on_disk = b"".join(p.read_bytes() for p in Path("outputs").rglob("*") if p.is_file())

    serve()
    second = rlslab(*sweep, "format=json")
    assert [run["reused"] for run in second.runs] == [True] * 3
    assert list(statuses("server/mlflow.db").values()) == ["FINISHED"] * 4
    assert list(statuses("server/mlflow.db", "sweep").values()) == ["FINISHED"]
    assert len(load_results(uri=f"http://127.0.0.1:{port}", experiment="remote")) == 4
    on_disk += b"".join(p.read_bytes() for p in Path("server").rglob("*") if p.is_file())
    assert b"s3cret" not in on_disk
    assert "s3cret" not in out + err + single.out + single.err + second.out + second.err
    assert "s3cret" not in rlslab(*tracking, "--cfg", "job").out


def test_ui_serves_the_store_until_it_is_stopped(rlslab, start, wait_for, port, store):
    ui = start("-m", "rlslab", "ui", f"port={port}")
    wait_for(lambda: answers(port))
    assert "in use" in rlslab("ui", f"port={port}", status=1).err
    ui.terminate()
    out, err = ui.communicate()
    assert f"http://127.0.0.1:{port}" in out
    assert "Traceback" not in err
    assert not answers(port)
    assert [path.name for path in Path().iterdir()] == ["outputs"]
