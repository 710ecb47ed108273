"""The SQL database of a store that rlslab opens without a tracking server.

Left to itself, MLflow creates or migrates tables in whatever it opens, and tries an unreachable
database for 100 s. So the database is looked at here first.
"""

import os
import sys
from contextlib import suppress
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock
from sqlalchemy import URL, Connection, NullPool, create_engine, event, inspect, make_url, text
from sqlalchemy.exc import NoSuchModuleError

from rlslab.errors import InputError
from rlslab.quoting import quoted
from rlslab.tracking import artifacts
from rlslab.tracking.address import Address, without_credentials
from rlslab.tracking.client import are_workspaces_on, import_mlflow, open_client
from rlslab.tracking.failures import NO_GRANT, StoreError, store_error

if TYPE_CHECKING:
    from alembic.script import ScriptDirectory
    from mlflow import MlflowClient

TESTED_REVISIONS = {"f4a9b2c7d1e6"}
"""The schemas in which the tests have compared `Tables` with MLflow's client: that of 3.18."""
_FIRST_TABLES = {"experiments", "runs", "tags", "params", "metrics"}
"""MLflow makes these, and then migrates them to its own revision."""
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
            self.engine = create_engine(url, poolclass=NullPool, connect_args=options)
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

    def is_tested(self) -> bool:
        """Whether its tables may be used directly. MLflow is not imported to ask."""
        file = self.address.database
        if file is not None and _is_blank(file):
            return False
        with self.engine.connect() as connection:
            return _revision(connection) in TESTED_REVISIONS

    def client(self, create: bool) -> "MlflowClient":
        """MLflow's client, if it has nothing to migrate. With `create`, a new store is made."""
        import_mlflow()
        from mlflow.exceptions import MlflowException

        self._prepare(create)
        try:
            return open_client(self.uri)
        except MlflowException as error:
            if error.error_code != "INVALID_STATE" or are_workspaces_on():
                raise
            raise StoreError(
                f"The MLflow store {self.address} is divided into workspaces. Set "
                "MLFLOW_ENABLE_WORKSPACES=true, and name yours in MLFLOW_WORKSPACE."
            ) from None
        finally:
            self.release()

    def release(self) -> None:
        """Close MLflow's idle connections to a file, which may then be moved or replaced."""
        if self.address.database is not None:
            _release(self.uri)

    def _prepare(self, create: bool) -> None:
        file = self.address.database
        if create and file is not None and _is_blank(file):
            _create_file(file, self.address)
        self.release()
        with self.engine.connect() as connection:
            if _is_up_to_date(connection):
                return
            if connection.dialect.name == "postgresql":
                # Wait for anyone who is making the tables. The lock ends with the connection.
                connection.execute(text("SELECT pg_advisory_lock(:id)"), {"id": _CREATION_LOCK})
                connection.commit()
                if _is_up_to_date(connection):
                    return
            self._check_holds_no_store(connection)
            self._check_tables_may_be_made(connection, create)
            connection.commit()
            _make_tables(self.uri, self.address)

    def _check_holds_no_store(self, connection: Connection) -> None:
        """A migration locks out everyone who uses the older MLflow, so only they may ask for it."""
        revision, tables = _revision(connection), set(inspect(connection).get_table_names())
        if revision is None and not tables & _FIRST_TABLES:
            return
        installed, migrations = f"the installed {metadata.version('mlflow')}", _migrations()
        remedy = "Choose"
        if not tables >= _FIRST_TABLES:
            cause = "holds another program's tables under names that MLflow needs"
        elif revision is None and not connection.scalar(text("SELECT count(*) FROM experiments")):
            # Its making was cut short.
            return
        elif revision == migrations.get_current_head():
            cause = "lacks some tables, so it is damaged or belongs to another version of MLflow"
        elif revision in (None, *(script.revision for script in migrations.walk_revisions())):
            url = self.engine.url.difference_update_query(["connect_timeout"])
            uri = quoted(without_credentials(url.render_as_string()))
            login = ", with the login of its owner in the URI" if url.username else ""
            cause = f"belongs to another version of MLflow, older than {installed}"
            remedy = (
                f"To upgrade it, make a backup and run `python -m mlflow db upgrade {uri}`{login}. "
                "The older version cannot open it after that. Or choose"
            )
        else:
            cause = f"belongs to another version of MLflow, newer than {installed}"
            remedy = "Reach it through an `mlflow server` of that version, or choose"
        raise StoreError(
            f"The MLflow store {self.address} {cause}, and is left unchanged. {remedy} another "
            "output_dir or tracking.uri."
        )

    def _check_tables_may_be_made(self, connection: Connection, create: bool) -> None:
        address = self.address
        if connection.dialect.name == "postgresql" and (
            schema := connection.scalar(
                text(
                    "SELECT schemaname FROM pg_tables WHERE tablename = 'latest_metrics' "
                    "AND schemaname = 'public' AND NOT has_schema_privilege(schemaname, 'USAGE')"
                )
            )
        ):
            raise store_error(address, NO_GRANT, f"permission denied for schema {schema}")
        if not create:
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


def _revision(connection: Connection) -> str | None:
    if not inspect(connection).has_table("alembic_version"):
        return None
    return connection.scalar(text("SELECT version_num FROM alembic_version"))


def _migrations() -> "ScriptDirectory":
    from alembic.script import ScriptDirectory
    from mlflow.store import db_migrations

    return ScriptDirectory(str(Path(db_migrations.__file__).parent))


def _is_up_to_date(connection: Connection) -> bool:
    # Importing the store declares all of its tables. MLflow migrates if it misses one of them.
    import mlflow.store.tracking.sqlalchemy_store  # noqa: F401
    from mlflow.store.db.base_sql_model import Base

    if not Base.metadata.tables.keys() <= set(inspect(connection).get_table_names()):
        return False
    return _revision(connection) == _migrations().get_current_head()


def _is_blank(file: Path) -> bool:
    return not file.exists() or not file.stat().st_size


def _create_file(file: Path, address: Address) -> None:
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
                _make_tables(uri, address)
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


def _make_tables(uri: str, address: Address) -> None:
    """A client would not, if it has seen this URI before."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore
    from mlflow.tracking._tracking_service.registry import _building_store_lock

    # Migrations keep global state, so threads take turns.
    with _building_store_lock:
        SqlAlchemyStore(uri, artifacts.location_for(address, Path("mlruns").absolute()))


def _release(uri: str) -> None:
    module = sys.modules.get("mlflow.store.tracking.sqlalchemy_store")
    # Another thread may be halfway through importing it.
    store = getattr(module, "SqlAlchemyStore", None)
    if store and (engine := store._engine_map.get(uri)):
        engine.dispose()
