"""MLflow's client, with settings that hold for rlslab's own calls and for no others.

MLflow takes its settings, its login and its retry policy from the environment, which all threads
and child processes share. So rlslab's are kept in a context variable, and MLflow is made to look
there first. That takes some of its private names, which is why its minor version is pinned.
"""

import base64
import gc
import logging
import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from rlslab.tracking.address import Address

if TYPE_CHECKING:
    from mlflow import MlflowClient

QUIET = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_DISABLE_AGENT_HINT": "true"}
"""What MLflow must find in the environment as it is imported."""
# MLflow removes the first as it is imported. It imports Polars, if present, which sets the second.
_CHANGED_BY_IMPORT = ("_MLFLOW_TELEMETRY_SESSION_ID", "_RJEM_MALLOC_CONF")
_SWITCHES = {
    "MLFLOW_DISABLE_TELEMETRY": True,
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": True,
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": False,
    "MLFLOW_ENABLE_ASYNC_LOGGING": False,
}
BUSY = (429, 503)
PAUSES = (0.25, 0.5, 1.0, 2.0, 2.0)
"""Seconds before each further try of a request to a busy server."""
_LONGEST_WAIT = 8.0
_TIMEOUT = 10


@dataclass
class Scope:
    """A stretch of calls to one store."""

    address: Address
    status: int | None = None
    """The HTTP status of the server's last answer. MLflow's exceptions often lack it."""
    silence: OSError | None = None
    """Why the last request to the server got no answer."""


current: ContextVar[Scope | None] = ContextVar("rlslab_mlflow_scope", default=None)
_importing = threading.Lock()


@contextmanager
def entered(scope: Scope) -> Iterator[None]:
    token = current.set(scope)
    try:
        yield
    finally:
        current.reset(token)


def scoped_threads() -> ThreadPoolExecutor:
    """Threads that share the caller's scope."""
    return ThreadPoolExecutor(4, initializer=partial(current.set, current.get()))


def workspace() -> str | None:
    """The workspace that the user has named, here or with `mlflow.set_workspace`."""
    return os.environ.get("MLFLOW_WORKSPACE", "").strip() or None


def are_workspaces_on() -> bool:
    """For a database. A server decides this itself."""
    return os.environ.get("MLFLOW_ENABLE_WORKSPACES", "").lower() in ("true", "1")


def open_client(uri: str) -> "MlflowClient":
    """Call it within `store_errors`. It migrates a database, so use `Database.client` for one."""
    import_mlflow()
    from mlflow import MlflowClient

    return MlflowClient(uri)


def import_mlflow() -> None:
    """Call this before any `import mlflow`, which would otherwise start its telemetry."""
    with _importing:
        _import_once()


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Importing MLflow makes a million lasting objects, and the collector would rescan them."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@cache
def _import_once() -> None:
    before = {name: os.environ.get(name) for name in (*QUIET, *_CHANGED_BY_IMPORT)}
    try:
        os.environ.update(QUIET)
        with without_garbage_collection():
            from mlflow import environment_variables
            from mlflow.utils import rest_utils
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
    for name, is_on in _SWITCHES.items():
        variable = getattr(environment_variables, name)
        variable.get = partial(_switch, is_on, variable.get)
    named: Any = environment_variables.MLFLOW_WORKSPACE
    named.get = partial(_workspace_or_default, named.get)
    send = rest_utils._get_http_response_with_retries
    rest_utils._get_http_response_with_retries = partial(_request, send)
    for name in ("mlflow", "alembic"):
        for handler in logging.getLogger(name).handlers:
            handler.addFilter(_is_wanted)


def _workspace_or_default(from_environment: Callable[[], str | None]) -> str | None:
    """A server falls back on the default workspace, but the client of a database does not."""
    scope = current.get()
    if scope and scope.address.is_sql and are_workspaces_on():
        return workspace() or "default"
    return from_environment()


def _switch(is_on: bool, from_environment: Callable[[], bool]) -> bool:
    return from_environment() if current.get() is None else is_on


def _is_wanted(record: logging.LogRecord) -> bool:
    """MLflow logs a traceback for errors that it also raises, and that rlslab explains."""
    return current.get() is None or "MLFLOW_LOGGING_LEVEL" in os.environ


def _request(send: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Add the login, a short timeout, and retries that tell a busy server from a dead one."""
    scope = current.get()
    if scope is None or not scope.address.is_server:
        return send(*arguments, **options)
    method, url, retries, backoff, jitter, codes, *_ = arguments
    if "MLFLOW_HTTP_REQUEST_MAX_RETRIES" not in os.environ:
        retries = 0
    if "MLFLOW_HTTP_REQUEST_TIMEOUT" not in os.environ:
        options["timeout"] = _TIMEOUT
    options.pop("raise_on_status", None)
    # Artifacts may lie on another host, which must not learn the login.
    is_own = _origin(url) == _origin(str(scope.address))
    if is_own and (authorization := _authorization(scope.address)):
        options["headers"] = {**options.get("headers", {}), "Authorization": authorization}
    once = partial(send, method, url, retries, backoff, jitter, codes, False, **options)
    try:
        response = _patiently(once, options.get("data"))
    except OSError as error:
        scope.status, scope.silence = None, error if is_own else None
        raise
    scope.status, scope.silence = response.status_code if is_own else None, None
    return response


def _patiently(send: Callable[[], Any], body: Any) -> Any:
    response, waited = send(), 0.0
    for pause in PAUSES:
        if response.status_code not in BUSY:
            break
        asked = response.headers.get("Retry-After", "")
        # The jitter keeps commands that were turned away together from returning together.
        pause = max(pause * random.SystemRandom().uniform(1, 1.2), _seconds(asked))
        if (waited := waited + pause) > _LONGEST_WAIT:
            break
        response.close()
        time.sleep(pause)
        if hasattr(body, "seek"):
            body.seek(0)
        response = send()
    return response


def _seconds(retry_after: str) -> float:
    return min(float(retry_after), _LONGEST_WAIT / 2) if retry_after.isdecimal() else 0.0


def _origin(url: str) -> tuple[str, str | None, int]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)


def _authorization(address: Address) -> str | None:
    if address.login is None:
        return None
    user, password = address.login
    password = password or os.environ.get("MLFLOW_TRACKING_PASSWORD", "")
    return f"Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}" if password else None
