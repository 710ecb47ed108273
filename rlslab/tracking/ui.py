"""MLflow's web interface for a store, on loopback only."""

import os
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlencode

from rlslab.tracking import artifacts, tags
from rlslab.tracking.address import Address
from rlslab.tracking.connection import open_database
from rlslab.tracking.failures import store_errors
from rlslab.tracking.scope import QUIET
from rlslab.tracking.store import warn_by_default

HOST = "127.0.0.1"


def runs_page(port: int, experiment_id: str) -> str:
    """The runs, newest first, beside charts of their curves."""
    view = {
        # Without this, the page is one for language models.
        "workflowType": "machine_learning",
        "compareRunsMode": "CHART",
        # In the order of their starts, runs are folded under their sweeps and left out of charts.
        "orderByKey": "attributes.end_time",
        "searchFilter": f"tags.{tags.KIND}='run'",
    }
    return f"http://{HOST}:{port}/#/experiments/{experiment_id}/runs?{urlencode(view)}"


def serve(address: Address, port: int, warn: Callable[[str], None] = warn_by_default) -> int:
    """Serve until interrupted, and return the server's exit status."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        with store_errors(address):
            uri = _served_uri(address, Path(scratch), warn)
        # In the environment, because other users can read a command line.
        settings = {"MLFLOW_BACKEND_STORE_URI": uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
        terse = {"MLFLOW_LOGGING_LEVEL": "ERROR", "PYTHONWARNINGS": "ignore"}
        environment = {**terse, **os.environ, **QUIET, **settings}
        command = [sys.executable, "-m", "mlflow", "server", "--workers", "1"]
        command += ["--host", HOST, "--port", str(port), "--uvicorn-opts=--log-level warning"]
        command += ["--no-serve-artifacts", "--default-artifact-root", address.artifacts.as_uri()]
        with subprocess.Popen(command, cwd=scratch, env=environment) as server:
            try:
                return server.wait()
            finally:
                server.terminate()


def _served_uri(address: Address, scratch: Path, warn: Callable[[str], None]) -> str:
    """The store's own or, if it was moved, that of a copy with the present paths."""
    database = open_database(address, create=False)
    if database is None:
        return address.uri
    if address.database is None or not (moved := artifacts.moved_runs(database)):
        return database.uri
    file = scratch / "mlflow.db"
    with closing(sqlite3.connect(address.database)) as old, closing(sqlite3.connect(file)) as new:
        old.backup(new)
    copy = type(database)(replace(address, database=file))
    artifacts.record_locations(copy, moved)
    warn(
        f"{address} was moved or copied, so a snapshot of it is shown, and changes made in the "
        "interface are not kept. Storing a run in it updates its paths."
    )
    return copy.uri
