"""rlslab's settings for MLflow, which hold for rlslab's own calls and for no others.

MLflow takes its settings from the environment, which all threads and child processes share. So
they are kept in a context variable instead, and MLflow is made to look there first.
"""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial

from rlslab.tracking.address import Address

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


@dataclass
class Scope:
    """A stretch of calls to one store."""

    address: Address
    status: int | None = None
    """The HTTP status of the server's last answer. MLflow's exceptions often lack it."""
    is_silent: bool = False
    """Whether the last request to the server got no answer."""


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
    return ThreadPoolExecutor(4, initializer=partial(_adopt, current.get()))


def import_mlflow() -> None:
    """Call this before any `import mlflow`, which would otherwise start its telemetry."""
    with _importing:
        _import_once()


@cache
def _import_once() -> None:
    before = {name: os.environ.get(name) for name in (*QUIET, *_CHANGED_BY_IMPORT)}
    try:
        os.environ.update(QUIET)
        from mlflow import environment_variables
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
    for name, is_on in _SWITCHES.items():
        variable = getattr(environment_variables, name)
        variable.get = partial(_switch, is_on, variable.get)
    for name in ("mlflow", "alembic"):
        for handler in logging.getLogger(name).handlers:
            handler.addFilter(_is_wanted)


def _adopt(scope: Scope | None) -> None:
    current.set(scope)


def _switch(is_on: bool, from_environment: Callable[[], bool]) -> bool:
    return from_environment() if current.get() is None else is_on


def _is_wanted(record: logging.LogRecord) -> bool:
    """MLflow logs a traceback for errors that it also raises, and that rlslab explains."""
    return current.get() is None or "MLFLOW_LOGGING_LEVEL" in os.environ
