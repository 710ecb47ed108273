"""Which MLflow store is meant, and how to name it without giving away its credentials."""

import hashlib
import os
import platform
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from rlslab.errors import InputError

DEFAULT_EXPERIMENT = "rlslab"
HOME = "home"
"""The owner of the runs that an output_dir keeps in its own store, wherever it is moved."""

# Up to the last @, because people leave an @ or a / in a password unescaped.
_USER_INFO = re.compile(r"\b(?!sqlite:|file:)([a-z][a-z0-9+]*://)(\S*)@", re.IGNORECASE)
_SECRET_OPTION = re.compile(r"([?&;][\w-]*(?:password|pwd|token|secret|key)=)[^&;\s'\"]*", re.I)


def without_credentials(text: str) -> str:
    """Any text, with user names, passwords and tokens taken out of the URIs in it."""
    return _SECRET_OPTION.sub(r"\1***", _USER_INFO.sub(r"\1", text))


@dataclass(frozen=True)
class Address:
    """An experiment in an MLflow store. `str` gives a form that is safe to show."""

    uri: str = field(repr=False)
    experiment: str
    output_dir: Path
    database: Path | None = None
    """The file, where the store is SQLite."""

    @classmethod
    def of(
        cls, output_dir: str | Path, uri: str | None = None, experiment: str | None = None
    ) -> "Address":
        """The store at `uri`, else at MLFLOW_TRACKING_URI, else the one in `output_dir`.

        The experiment is `experiment`, else MLFLOW_EXPERIMENT_NAME, else "rlslab".
        """
        if experiment is None:
            experiment = os.environ.get("MLFLOW_EXPERIMENT_NAME") or DEFAULT_EXPERIMENT
        folder = Path(output_dir).expanduser().absolute()
        uri = str(uri or os.environ.get("MLFLOW_TRACKING_URI") or "")
        if not uri:
            database = folder / "mlflow.db"
        elif uri.startswith("sqlite:///"):
            path = unquote(uri.removeprefix("sqlite:///").partition("?")[0])
            database = Path(path).expanduser().absolute()
        elif uri.endswith(".db") and "://" not in uri:
            database = Path(uri).expanduser().absolute()
        elif uri == "databricks" or re.match(r"(?!file:|sqlite:)[a-z][a-z0-9+-]*://.", uri):
            return cls(uri, str(experiment), folder)
        else:
            named = without_credentials(uri).rpartition("@")[2]
            raise InputError(
                f"The tracking URI '{named}' names no database and no server. Give "
                "sqlite:///PATH.db or http://HOST:PORT as tracking.uri or MLFLOW_TRACKING_URI."
            )
        return cls(f"sqlite:///{database}", str(experiment), folder, database)

    @property
    def is_server(self) -> bool:
        return self.uri.startswith(("http://", "https://", "databricks"))

    @property
    def is_sql(self) -> bool:
        return re.match(r"(sqlite|postgres(ql)?|mysql|mssql)[+:]", self.uri) is not None

    @property
    def is_default(self) -> bool:
        return self.database == self.output_dir / "mlflow.db"

    @property
    def owner(self) -> str:
        """Tells this output_dir, of this user on this machine, from others that share the store."""
        if self.is_default:
            return HOME
        place = [platform.node(), os.path.expanduser("~"), str(self.output_dir)]  # noqa: PTH111
        return hashlib.sha256(ascii(place).encode()).hexdigest()[:16]

    @property
    def login(self) -> tuple[str, str] | None:
        """The user name and the password in the URI."""
        found = _USER_INFO.match(self.uri)
        if found is None:
            return None
        user, _, password = found[2].partition(":")
        return unquote(user), unquote(password)

    @property
    def artifacts(self) -> Path:
        """Where artifacts go when no server keeps them."""
        if self.database is None:
            return self.output_dir / "mlflow-artifacts"
        return self.database.with_name(f"{self.database.stem}-artifacts")

    def __str__(self) -> str:
        return str(self.database or without_credentials(self.uri))
