"""Open an MLflow client: quietly, without telemetry, and safely beside other processes."""

import gc
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from rlslab.errors import RlslabError
from rlslab.tracking.address import Address, without_credentials

if TYPE_CHECKING:
    from mlflow import MlflowClient

# MLflow reads these as it is imported. A user's own values win.
_DEFAULTS = {
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    # Without these a dead server blocks for four minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
}


class StoreError(RlslabError):
    """The MLflow store cannot be reached, read or written."""


def configure_mlflow() -> None:
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)


def connect(address: Address) -> "MlflowClient":
    configure_mlflow()
    with _without_garbage_collection():
        from mlflow import MlflowClient

        if address.database is not None:
            if not address.database.exists() or not address.database.stat().st_size:
                _create_database(address.database)
            return MlflowClient(sqlite_uri(address.database))
        if address.is_server and address.login:
            # In the URI they would turn up in MLflow's own messages.
            names = ("MLFLOW_TRACKING_USERNAME", "MLFLOW_TRACKING_PASSWORD")
            os.environ.update(zip(names, address.login, strict=True))
            return MlflowClient(str(address))
        return MlflowClient(address.uri)


def sqlite_uri(database: Path) -> str:
    """SQLAlchemy's own spelling, since its versions disagree on % and ? in a path."""
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(database)).render_as_string()


def follow_move(database: Path, old: str, new: str) -> None:
    """Point a store at its artifacts after their common folder was moved or copied.

    MLflow keeps absolute paths, and has no call that changes them.
    """
    with closing(sqlite3.connect(database, timeout=30)) as connection, connection:
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            connection.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE substr({column} || '/', 1, length(:old) + 1) = :old || '/'",
                {"old": old, "new": new},
            )


@contextmanager
def store_errors(address: Address) -> Iterator[None]:
    """Whatever MLflow, its database or the network raise, as one message."""
    try:
        yield
    except RlslabError:
        raise
    except Exception as error:
        raise StoreError(_explain(address, error)) from None


def _explain(address: Address, error: Exception) -> str:
    detail = without_credentials(" ".join(str(error).split())) or type(error).__name__
    if address.login and address.login[1]:
        detail = detail.replace(address.login[1], "***")
    if address.is_server:
        if re.search(r"Max retries|timed? ?out|Connection", detail):
            cause, remedy = "does not answer", "Start it, or check tracking.uri"
        elif re.search(r"\b40[13]\b|UNAUTHENTICATED|PERMISSION_DENIED", detail):
            cause, remedy = "refuses the login", "Check the user name and the password"
        else:
            cause, remedy = f"gave an error ({detail[:200]})", "Check the server"
        return f"The MLflow server at {address} {cause}. {remedy}."
    if re.search(r"schema|revision", detail):
        return (
            f"The store {address} belongs to another version of MLflow. Install that version, "
            "upgrade an older store with `mlflow db upgrade`, or choose another output_dir."
        )
    return (
        f"The MLflow store {address} cannot be used ({detail[:200]}). "
        "Mend it, or choose another output_dir or tracking.uri."
    )


def _create_database(database: Path) -> None:
    """Build it under another name, so that neither Ctrl-C nor a twin leaves half a store."""
    from mlflow import MlflowClient

    database.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(database.with_name(f".{database.name}.lock")):
        if database.exists() and database.stat().st_size:
            return
        for leftover in database.parent.glob(".mlflow-draft-*"):
            if leftover.name.partition("+")[2].startswith(database.name):
                leftover.unlink()
        draft = database.with_name(f".mlflow-draft-{os.urandom(4).hex()}+{database.name}")
        try:
            MlflowClient(sqlite_uri(draft)).search_experiments()
            # A copy, because MLflow keeps the draft open.
            ready = draft.with_name(f"{draft.name}.ready")
            ready.write_bytes(draft.read_bytes())
            ready.replace(database)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Importing MLflow makes a million lasting objects, and the collector would rescan them."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
