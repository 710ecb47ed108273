"""Open an MLflow client: quietly, without telemetry, and safely beside other processes."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rlslab.tracking.address import Address
from rlslab.tracking.scope import import_mlflow
from rlslab.tracking.server import adjust_requests

if TYPE_CHECKING:
    from mlflow import MlflowClient

    from rlslab.tracking.database import Database


def connect(address: Address, create: bool) -> "tuple[MlflowClient, Database | None]":
    """The client, and the database unless a server keeps it. Call it within `store_errors`."""
    with _without_garbage_collection():
        import_mlflow()
        from mlflow import MlflowClient

        if address.is_server:
            adjust_requests()
            # Without the login, which would turn up in MLflow's messages and caches.
            return MlflowClient(str(address)), None
        if not address.is_sql:
            return MlflowClient(address.uri), None
        from rlslab.tracking.database import Database

        database = Database(address)
        database.prepare(create)
        try:
            return MlflowClient(database.uri), database
        finally:
            database.release()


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
