"""MLflow's web interface for a store, on loopback only."""

import os
import subprocess
import sys

from rlslab.tracking.address import Address
from rlslab.tracking.connection import configure_mlflow, sqlite_uri

HOST = "127.0.0.1"


def serve(address: Address, port: int) -> int:
    """Serve until interrupted, and return the server's exit status."""
    configure_mlflow()
    uri = address.uri if address.database is None else sqlite_uri(address.database)
    # In the environment, because other users can read a command line.
    settings = {"MLFLOW_BACKEND_STORE_URI": uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    command = [sys.executable, "-m", "mlflow", "server", "--workers", "1", "--no-serve-artifacts"]
    command += ["--host", HOST, "--port", str(port), "--uvicorn-opts=--log-level warning"]
    command += ["--default-artifact-root", address.artifacts.as_uri()]
    address.artifacts.mkdir(parents=True, exist_ok=True)
    with subprocess.Popen(command, cwd=address.artifacts, env=os.environ | settings) as server:
        try:
            return server.wait()
        finally:
            server.terminate()
