"""Import paths of earlier releases, which their programs and pickles still use."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The modules whose names were documented, or whose classes can be inside a documented object.
MOVED = {
    "estimators.rows": "inputs.rows",
    "estimators.trace": "runtime.trace",
    "lab.request": "lab.plan",
    "lab.search_grids": "lab.search",
    "models.log": "models.columns",
    "report.baseline": "ranking.baseline",
    "report.ranking": "ranking.ranking",
    "runtime.grouping": "runtime.groups",
    "runtime.rows": "inputs.rows",
}
RENAMED = {"Log": "MeasuredColumns", "Request": "Plan"}


class _MovedModules(MetaPathFinder, Loader):
    """Makes a module for an old path, which looks its names up in the new place."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        return ModuleSpec(name, self) if package == "rlslab" and inner in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        moved = vars(import_module(f"rlslab.{MOVED[module.__name__.partition('.')[2]]}"))
        vars(module).update({name: item for name, item in moved.items() if name[:2] != "__"})
        vars(module).update({old: moved[new] for old, new in RENAMED.items() if new in moved})


def install() -> None:
    sys.meta_path.append(_MovedModules())
