"""MLflow's web interface for a store, on loopback only."""

import os
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlencode

from rlslab.tracking.catalogue import Tag
from rlslab.tracking.client import QUIET, are_workspaces_on, workspace
from rlslab.tracking.failures import store_errors
from rlslab.tracking.store import Store

HOST = "127.0.0.1"


def runs_page(port: int, experiment_id: str) -> str:
    """The runs, newest first, beside charts of their curves."""
    view = {
        # Without this, the page is one for language models.
        "workflowType": "machine_learning",
        "compareRunsMode": "CHART",
        # In the order of their starts, runs are folded under their sweeps and left out of charts.
        "orderByKey": "attributes.end_time",
        "searchFilter": f"tags.{Tag.KIND}='run'",
    }
    if are_workspaces_on():
        view["workspace"] = workspace() or "default"
    return f"http://{HOST}:{port}/#/experiments/{experiment_id}/runs?{urlencode(view)}"


def serve(store: Store, port: int) -> int:
    """Serve until interrupted, and return the server's exit status."""
    address = store.address
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        with store_errors(address):
            uri = _served_uri(store, Path(scratch))
        # In the environment, because other users can read a command line.
        settings = {"MLFLOW_BACKEND_STORE_URI": uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
        terse = {"MLFLOW_LOGGING_LEVEL": "ERROR", "PYTHONWARNINGS": "ignore"}
        environment = {**terse, **os.environ, **QUIET, **settings}
        # A server refuses to start with this. The page's address names the workspace.
        environment.pop("MLFLOW_WORKSPACE", None)
        command = [sys.executable, "-m", "mlflow", "server", "--workers", "1"]
        command += ["--host", HOST, "--port", str(port), "--uvicorn-opts=--log-level warning"]
        command += ["--no-serve-artifacts", "--default-artifact-root", address.artifacts.as_uri()]
        with subprocess.Popen(command, cwd=scratch, env=environment) as server:
            try:
                return server.wait()
            finally:
                server.terminate()


def _served_uri(store: Store, scratch: Path) -> str:
    """The store's own or, if it was moved, that of a copy with the present paths."""
    from rlslab.tracking.database import Database
    from rlslab.tracking.tables import Tables

    address = store.address
    if store.database is None:
        return address.uri
    # The server would migrate a store that this refuses.
    store.database.client(create=False)
    if address.database is None or not (moved := store.moved_runs()):
        return store.database.uri
    file = scratch / "mlflow.db"
    with closing(sqlite3.connect(address.database)) as old, closing(sqlite3.connect(file)) as new:
        old.backup(new)
    copy = Database(replace(address, database=file))
    Tables(copy).set_artifact_uris(moved)
    store.warn(
        f"{address} was moved or copied, so a snapshot of it is shown, and changes made in the "
        "interface are not kept. Storing a run in it updates its paths."
    )
    return copy.uri
