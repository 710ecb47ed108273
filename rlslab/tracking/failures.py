"""What went wrong with a store, as one message with the cause and the remedy."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from rlslab.errors import InputError, RlslabError
from rlslab.tracking.address import Address, without_credentials
from rlslab.tracking.client import BUSY, Scope, current, entered

NO_GRANT = (
    "denies this user access ({detail})",
    "Ask its owner to grant the missing privilege on the database, its schema, its tables or "
    "their sequences",
)
# Drivers give no code for a failed connection, so the first pattern that is found in the driver's
# message gives the cause and the remedy.
_DATABASE_CAUSES = {
    r'database ".*" does not exist|Unknown database': (
        "names a database that does not exist ({detail})",
        "Create it, or correct its name in tracking.uri",
    ),
    r"permission denied (for|to)|no schema has been selected|must be owner|command denied": (
        NO_GRANT
    ),
    r'authentication failed|no password supplied|role ".*" (does not exist|is not permitted)'
    r"|pg_hba\.conf|Access denied|Login failed": (
        "refuses the login ({detail})",
        "Check the user name and the password",
    ),
    r"Connection refused|timeout expired|timed out|translate host name|resolve host|Can't connect"
    r"|server running|closed the connection|terminating connection": (
        "does not answer ({detail})",
        "Start its server, or check the host and the port in tracking.uri",
    ),
    r"readonly database|read-only|Permission denied": (
        "cannot be written or read ({detail})",
        "Check its permissions, or choose another output_dir or tracking.uri",
    ),
    r"value too long|Data too long": (
        "cannot hold so long a name or path ({detail})",
        "Use an experiment with a shorter name and artifact location",
    ),
    r"database is locked": ("is locked by another program", "Try again when that has finished"),
    r"": ("cannot be used ({detail})", "Repair it, or choose another output_dir or tracking.uri"),
}


class StoreError(RlslabError):
    """The MLflow store cannot be reached, read or written."""


class ServerFaultError(StoreError):
    """The server failed at a request. The fault may lie in either."""


class RefusedError(RlslabError):
    """The store works, but will never take this result."""


class UnreadableError(InputError):
    """The files of one run cannot be read, although the store works."""


class StoreWarning(UserWarning):
    """Stored runs were left out, because they were deleted or cannot be read."""


@contextmanager
def store_errors(address: Address) -> Iterator[Scope]:
    """The scope for calls to MLflow. Whatever they raise becomes one message."""
    scope = current.get()
    if scope is None or scope.address != address:
        scope = Scope(address)
    try:
        with entered(scope):
            yield scope
    except RlslabError:
        raise
    except Exception as error:
        raise _explained(scope, error) from None


def store_error(address: Address, cause_and_remedy: tuple[str, str], detail: str) -> StoreError:
    cause, remedy = cause_and_remedy
    return StoreError(f"The MLflow store {address} {cause.format(detail=detail)}. {remedy}.")


def is_outage(scope: Scope) -> bool:
    """Whether the last request failed for a reason that any other would meet too."""
    return scope.silence is not None or scope.status in (401, 502, 504, *BUSY)


def is_refusal(scope: Scope, error: BaseException) -> bool:
    """Whether the store objects to what it was sent, so that sending it again is of no use."""
    from sqlalchemy.exc import DataError

    return scope.status in (400, 413, 422) or any(
        isinstance(link, DataError | UnicodeError)
        or getattr(link, "error_code", None) == "INVALID_PARAMETER_VALUE"
        for link in _chain(error)
    )


def detail_of(address: Address, error: BaseException) -> str:
    """The error's own words, short and without credentials."""
    detail = without_credentials(_words(error))
    if address.login and address.login[1]:
        detail = re.sub(rf"(?<!\w){re.escape(address.login[1])}(?!\w)", "***", detail)
    return detail if len(detail) <= 240 else f"{detail[:120]}…{detail[-120:]}"


def _explained(scope: Scope, error: Exception) -> StoreError:
    address, detail = scope.address, detail_of(scope.address, error)
    if not address.is_server:
        pattern = next(p for p in _DATABASE_CAUSES if re.search(p, _words(error)))
        return store_error(address, _DATABASE_CAUSES[pattern], detail)
    from requests.exceptions import SSLError

    if isinstance(scope.silence, SSLError):
        problem = f"has no trusted TLS connection ({detail}). Check its certificate and its URI"
    elif scope.silence or scope.status in (502, 504):
        problem = "does not answer. Start it, or check tracking.uri"
    elif scope.status == 401:
        problem = "refuses the login. Check the user name and the password"
    elif scope.status == 403:
        problem = "refuses the login or denies it access. Check the login and its permissions"
    elif scope.status in BUSY:
        problem = f"is busy or unavailable (HTTP {scope.status}). Try again later"
    else:
        problem = f"gave an error ({detail}). Check the server"
    kind = ServerFaultError if scope.status == 500 else StoreError
    return kind(f"The MLflow server at {address} {problem}.")


def _words(error: BaseException) -> str:
    # A driver's error, without the SQL and the values that SQLAlchemy adds to it.
    source = next((link.orig for link in _chain(error) if hasattr(link, "orig")), error)
    return " ".join(str(source).partition("\nLINE ")[0].split()) or type(source).__name__


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__
