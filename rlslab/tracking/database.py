"""The SQL database of a store that rlslab opens without a tracking server.

Left to itself, MLflow creates or migrates tables in whatever it opens, and tries an unreachable
database for 100 s. So the database is looked at here first.
"""

import os
import re
import sys
from contextlib import AbstractContextManager, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from filelock import FileLock
from sqlalchemy import URL, Connection, NullPool, create_engine, event, inspect, make_url, text
from sqlalchemy.exc import NoSuchModuleError

from rlslab.errors import InputError
from rlslab.tracking.address import Address
from rlslab.tracking.failures import NO_GRANT, OTHER_VERSION, StoreError, store_error

_CONNECT_SECONDS = 5
_LOCKED_SECONDS = 10
_TAKE_CONNECT_TIMEOUT = ("psycopg2", "psycopg", "pymysql", "mysqldb")
_PACKAGES = {"psycopg2": "psycopg2-binary", "psycopg": "psycopg[binary]", "mysqldb": "mysqlclient"}
_CREATION_LOCK = int.from_bytes(b"rlslab")


class Database:
    """Call its methods within `store_errors`."""

    def __init__(self, address: Address) -> None:
        self.address = address
        file = address.database
        try:
            url = _network_url(address) if file is None else _sqlite_url(file)
            options = {} if file is None else {"timeout": _LOCKED_SECONDS}
            self._engine = create_engine(url, poolclass=NullPool, connect_args=options)
        except ImportError:
            driver = url.get_driver_name()
            raise StoreError(
                f"The MLflow store {address} needs the database driver {driver}, which is not "
                f"installed. Run `pip install '{_PACKAGES.get(driver, driver)}'`."
            ) from None
        except NoSuchModuleError:
            raise StoreError(
                f"The tracking URI {address} names an unknown database driver. Correct or leave "
                "out the part after the +."
            ) from None
        self.uri = url.render_as_string(hide_password=False)
        """For MLflow. It holds the password."""

    def is_up_to_date(self) -> bool:
        """Whether it has the tables of the installed MLflow, which is not imported to ask."""
        file = self.address.database
        if file is not None and _is_blank(file):
            return False
        with self._engine.connect() as connection:
            if not inspect(connection).has_table("alembic_version"):
                return False
            revision = connection.scalar(text("SELECT version_num FROM alembic_version"))
        return {revision} == _last_revisions()

    def prepare(self, create: bool) -> None:
        """Check that MLflow can open it. With `create`, make what is missing.

        Call `import_mlflow` first.
        """
        file = self.address.database
        if create and file is not None and _is_blank(file):
            _create_file(file)
        self.release()
        with self._engine.connect() as connection:
            if _is_complete(connection):
                return
            if connection.dialect.name == "postgresql":
                # Wait for anyone who is making the tables. The lock ends with the connection.
                connection.execute(text("SELECT pg_advisory_lock(:id)"), {"id": _CREATION_LOCK})
                connection.commit()
                if _is_complete(connection):
                    return
            self._check_tables_may_be_made(connection, create)
            connection.commit()
            _open_with_mlflow(self.uri)

    def transaction(self) -> AbstractContextManager[Connection]:
        return self._engine.begin()

    def execute(self, statement: str, values: Any = None) -> list[Any]:
        with self.transaction() as connection:
            found = connection.execute(text(statement), values)
            return list(found) if found.returns_rows else []

    def release(self) -> None:
        """Close MLflow's idle connections to a file, which may then be moved or replaced."""
        if self.address.database is not None:
            _release(self.uri)

    def _check_tables_may_be_made(self, connection: Connection, create: bool) -> None:
        address = self.address
        if inspect(connection).has_table("alembic_version"):
            # A shared database is not migrated behind the backs of its other users.
            if not create or address.database is None:
                raise store_error(address, OTHER_VERSION, "")
        elif connection.dialect.name == "postgresql" and (
            schema := connection.scalar(
                text(
                    "SELECT schemaname FROM pg_tables WHERE tablename = 'latest_metrics' "
                    "AND schemaname = 'public' AND NOT has_schema_privilege(schemaname, 'USAGE')"
                )
            )
        ):
            raise store_error(address, NO_GRANT, f"permission denied for schema {schema}")
        elif not create:
            raise InputError(
                f"{address} holds no MLflow store. Make a run first, or name the output_dir or "
                "tracking.uri that holds your runs."
            )


def _sqlite_url(file: Path) -> URL:
    """SQLAlchemy's own spelling, since its versions disagree on % and ? in a path."""
    return URL.create("sqlite", database=str(file))


def _network_url(address: Address) -> URL:
    scheme, _, rest = address.uri.partition("://")
    url = None
    with suppress(ValueError):
        url = make_url(address.uri)
    if url is None or "@" in f"{url.host}{url.database}":
        # The password holds an @ or a / that is not escaped.
        user, password = address.login or (None, None)
        url = make_url(f"{scheme}://{rest.rpartition('@')[2]}")
        url = url.set(username=user, password=password)
    if scheme in ("postgresql", "postgres"):
        # SQLAlchemy's default driver depends on its version, not on what is installed.
        driver = next(filter(find_spec, ("psycopg2", "psycopg")), "psycopg2")
        url = url.set(drivername=f"postgresql+{driver}")
    if url.get_driver_name() in _TAKE_CONNECT_TIMEOUT and "connect_timeout" not in url.query:
        url = url.update_query_dict({"connect_timeout": str(_CONNECT_SECONDS)})
    return url


@cache
def _last_revisions() -> set[str]:
    """Of MLflow's migrations, those that no other follows: one, or none if they have moved."""
    package = find_spec("mlflow")
    if package is None or package.origin is None:
        return set()
    scripts = Path(package.origin).parent.glob("store/db_migrations/versions/*.py")
    source = "\n".join(script.read_text(encoding="utf-8") for script in scripts)
    own, earlier = (
        set(re.findall(rf"""^{name} = ["'](\w+)""", source, re.MULTILINE))
        for name in ("revision", "down_revision")
    )
    return own - earlier


def _is_complete(connection: Connection) -> bool:
    # Importing the store declares all of its tables.
    import mlflow.store.tracking.sqlalchemy_store  # noqa: F401
    from mlflow.store.db.base_sql_model import Base

    return Base.metadata.tables.keys() <= set(inspect(connection).get_table_names())


def _is_blank(file: Path) -> bool:
    return not file.exists() or not file.stat().st_size


def _create_file(file: Path) -> None:
    """Build it under another name, so that neither Ctrl-C nor a twin leaves half a store."""
    file.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(file.with_name(f".{file.name}.lock")):
        if not _is_blank(file):
            return
        for leftover in file.parent.glob(".mlflow-draft-*"):
            if leftover.name.partition("+")[2].startswith(file.name):
                with suppress(OSError):
                    leftover.unlink()
        draft = file.with_name(f".mlflow-draft-{os.urandom(4).hex()}+{file.name}")
        uri = _sqlite_url(draft).render_as_string()
        try:
            try:
                _skip_waiting_for_disk(uri)
                _open_with_mlflow(uri)
            finally:
                # Windows neither renames nor removes a file that is open.
                _release(uri)
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            draft.replace(file)
        finally:
            with suppress(OSError):
                draft.unlink()


def _skip_waiting_for_disk(uri: str) -> None:
    """A draft takes hundreds of transactions, and only the last needs to reach the disk."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    engine = SqlAlchemyStore._get_or_create_engine(uri)
    event.listen(engine, "connect", lambda opened, _: opened.execute("PRAGMA synchronous = OFF"))
    engine.dispose()


def _open_with_mlflow(uri: str) -> None:
    """This makes the tables. A client would not, if it has seen this URI before."""
    from mlflow.store.tracking import DEFAULT_LOCAL_FILE_AND_ARTIFACT_PATH
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore
    from mlflow.tracking._tracking_service.registry import _building_store_lock

    # Migrations keep global state, so threads take turns.
    with _building_store_lock:
        SqlAlchemyStore(uri, DEFAULT_LOCAL_FILE_AND_ARTIFACT_PATH)


def _release(uri: str) -> None:
    module = sys.modules.get("mlflow.store.tracking.sqlalchemy_store")
    # Another thread may be halfway through importing it.
    store = getattr(module, "SqlAlchemyStore", None)
    if store and (engine := store._engine_map.get(uri)):
        engine.dispose()
