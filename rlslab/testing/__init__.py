"""The contract suite, which every plugin should pass.

From pytest:  def test_mine(): rlslab.testing.assert_contract("mine")
"""

import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rlslab import registry
from rlslab.errors import InputError, WindupWarning, suggest
from rlslab.metrics.builtin import DECLARED
from rlslab.testing import checks, estimator_checks

_SUITES: dict[str, Sequence[Callable[[Any, Path], str | None]]] = {
    "estimator": estimator_checks.CHECKS,
    "data": checks.DATA_CHECKS,
    "metric": checks.METRIC_CHECKS,
}


@dataclass(frozen=True)
class Check:
    kind: str
    name: str
    passed: bool
    detail: str = ""
    """Why it failed; or a remark, such as the line that keeps a step from being compiled."""


def check_plugin(name: str, **settings: object) -> list[Check]:
    """Test that a plugin behaves as rlslab requires, and return the result of each check.

    Parameters
    ----------
    name : str
        The name under which it is registered.
    **settings
        Settings to test it with, in place of its defaults.
    """
    kinds = [kind for kind in _SUITES if name in registry.plugins(kind)]
    if not kinds and name in DECLARED:
        raise InputError(f"{name} is a built-in metric, not a plugin. Name a plugin to check.")
    if not kinds and name not in registry.broken_plugins():
        known = [other for kind in _SUITES for other in registry.plugins(kind)]
        raise InputError(f"There is no plugin named '{name}'. {suggest(name, known)}")
    results = []
    for kind in kinds or ["estimator"]:
        plugin = registry.find(kind, name)
        for check in _SUITES[kind]:
            passed = True
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
                warnings.simplefilter("ignore", WindupWarning)
                try:
                    given = settings or plugin.example_settings(Path(folder))
                    detail = check(plugin(**given), Path(folder)) or ""
                except Exception as error:
                    # Whatever a plugin raises is a finding, and the other checks still run.
                    detail = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
                    passed = False
            results.append(Check(kind, check.__name__.replace("_", " "), passed, detail))
    return results


def assert_contract(name: str, **settings: object) -> None:
    """Run `check_plugin`, and raise an AssertionError that lists any checks that fail."""
    failed = [check for check in check_plugin(name, **settings) if not check.passed]
    if failed:
        lines = "".join(f"\n  {check.name}: {check.detail}" for check in failed)
        raise AssertionError(f"{name} breaks the contract:{lines}")
