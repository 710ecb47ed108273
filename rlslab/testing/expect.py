"""Assertions for the suite, and the check that both kinds of plugin share."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rlslab.settings import Plugin


def require(condition: Any, failure: str) -> None:
    """Unlike `assert`, this also works under `python -O`."""
    if not condition:
        raise AssertionError(failure)


def same(actual: Any, expected: Any, what: str, tolerance: float = 0.0) -> None:
    if actual is None or expected is None:
        require(actual is expected, f"{what} is missing on one side")
        return
    require(np.shape(actual) == np.shape(expected), f"{what} differs in shape")
    require(np.allclose(actual, expected, tolerance, tolerance, equal_nan=True), f"{what} differs")


@contextmanager
def refused(what: str) -> Iterator[None]:
    try:
        yield
    except ValueError:
        return
    raise AssertionError(f"{what} was not refused")


def describes_itself(plugin: Plugin, folder: Path) -> None:
    require(plugin.summary(), "the class has no docstring")
    for key, setting in plugin.declared().items():
        require(setting.help, f"the setting {key} has no help text")
    again = type(plugin)(**json.loads(json.dumps(plugin.settings)))
    require(again.settings == plugin.settings, "the settings change on the way through JSON")
