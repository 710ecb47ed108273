"""Open a store: quietly, without telemetry, and safely beside other processes."""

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


def open_database(address: Address, create: bool) -> "Database | None":
    """None unless the store is a database. Call it within `store_errors`."""
    if address.is_server or not address.is_sql:
        return None
    with _without_garbage_collection():
        from rlslab.tracking.database import Database

        database = Database(address)
        if not database.is_up_to_date():
            # This makes the tables, or refuses those of another version.
            open_client(address, database, create)
    return database


def open_client(address: Address, database: "Database | None", create: bool) -> "MlflowClient":
    """Call it within `store_errors`."""
    with _without_garbage_collection():
        import_mlflow()
        from mlflow import MlflowClient

        if address.is_server:
            adjust_requests()
            # Without the login, which would turn up in MLflow's messages and caches.
            return MlflowClient(str(address))
        if database is None:
            return MlflowClient(address.uri)
        database.prepare(create)
        try:
            return MlflowClient(database.uri)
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
