"""Name -> plugin class, for estimators, data and metrics."""

import hashlib
import importlib.util
import re
import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

from rlslab.errors import InputError, UnknownPluginError, suggest
from rlslab.settings import Plugin, Setting

P = TypeVar("P", bound=type[Plugin])

ENTRY_POINT_GROUP = "rlslab.plugins"

RELEASED = {
    "estimator": "auto directional els ivrls kalman ls nlms resetting rls robust rpem variable "
    "window wrls",
    "data": "arrays arx drifting file nile published static",
}
"""These names are reserved. Add none: a user's plugin may have a later one already, and wins."""

_plugins: dict[str, dict[str, type[Plugin]]] = {"estimator": {}, "data": {}, "metric": {}}
_built_in: dict[tuple[str, str], type[Plugin]] = {}
_reserved = {(kind, name) for kind, names in RELEASED.items() for name in names.split()}
_broken: dict[str, str] = {}
_entry_points_loaded = False


def register(name: str) -> Callable[[P], P]:
    """A class decorator that makes an estimator, a data plugin or a metric available by name.

    Parameters
    ----------
    name : str
        The name to use in commands, as in `estimator=NAME`: letters, digits and underscores.
    """

    def add(plugin: P) -> P:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
            raise InputError(f"'{name}' cannot name a plugin. Use letters, digits and _.")
        if getattr(plugin, "kind", "") not in _plugins:
            raise InputError(
                f"Plugin '{name}' must subclass Estimator, Simulation or Measured, or Metric."
            )
        if plugin.is_built_in():
            plugin.name, _built_in[plugin.kind, name] = name, plugin
            _plugins[plugin.kind].setdefault(name, plugin)
            return plugin
        taken = _plugins[plugin.kind].get(name, plugin)
        # The same class again is a reload, as in a notebook.
        is_same = (taken.__module__, taken.__qualname__) == (plugin.__module__, plugin.__qualname__)
        if is_reserved(plugin.kind, name) or not (is_same or taken.is_built_in()):
            raise InputError(f"The {plugin.kind} name '{name}' is taken. Choose another one.")
        plugin.name = name
        _plugins[plugin.kind][name] = plugin
        return plugin

    return add


def reserve(kind: str, *names: str) -> None:
    """Keep plugins from names that already mean something else."""
    _reserved.update((kind, name) for name in names)


def is_reserved(kind: str, name: str) -> bool:
    """Any other built-in name gives way to a user's plugin, or to a user's config file."""
    return (kind, name) in _reserved


def built_in(kind: str, name: str) -> Any:
    """rlslab's own class of that name, even if a user's plugin has taken it; or None."""
    return _built_in.get((kind, name))


def plugins(kind: str) -> dict[str, type[Plugin]]:
    """Every plugin of a kind ("estimator", "data" or "metric"), installed ones included."""
    _load_entry_points()
    return dict(sorted(_plugins[kind].items()))


def get(kind: str, name: str) -> type[Plugin] | None:
    """The class registered under `name`, if there is one."""
    plugin = _plugins[kind].get(name)
    if plugin and (is_reserved(kind, name) or not plugin.is_built_in()):
        return plugin
    # An installed plugin may have the name, and keeps it even while it is broken.
    plugin = plugins(kind).get(name)
    return None if plugin and plugin.is_built_in() and name in _broken else plugin


def declared_by(kind: str, plugin: Any) -> dict[str, Setting[Any]] | None:
    """The settings of a plugin, given by name or as an instance; None if there is no such."""
    plugin = getattr(plugin, "instance", plugin)
    plugin = get(kind, plugin) if isinstance(plugin, str) else plugin
    return plugin.declared() if hasattr(plugin, "declared") else None


def broken_plugins() -> dict[str, str]:
    """Installed plugins that failed to import, each with its error."""
    _load_entry_points()
    return dict(_broken)


def find(kind: str, name: str) -> Any:
    """The class registered under `name`."""
    if plugin := get(kind, name):
        return plugin
    if name in _broken:
        raise InputError(f"Plugin '{name}' is broken ({_broken[name]}). Fix or uninstall it.")
    raise UnknownPluginError(f"There is no {kind} named '{name}'. {suggest(name, plugins(kind))}")


def load_plugin_file(path: str | Path) -> None:
    """Import a Python file, so that the plugins that it registers become available.

    Parameters
    ----------
    path : str or path
        The file. Loading the same file again does nothing.
    """
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise InputError(f"The plugin file '{path}' does not exist. Check the path.")
    module_name = f"rlslab_plugin_{hashlib.sha256(bytes(file)).hexdigest()[:12]}"
    if module_name in sys.modules:
        return
    spec = importlib.util.spec_from_file_location(module_name, file)
    if spec is None:
        raise InputError(f"The plugin file '{path}' is not Python source. Name a .py file.")
    module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
    try:
        # Not through the bytecode cache, which misses an edit within the same second.
        exec(compile(file.read_bytes(), file, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[module_name]
        raise InputError(
            f"The plugin file '{path}' is broken ({_describe(error)}). Fix it or leave it out."
        ) from error


def source_file(plugin: type[Plugin]) -> Path | None:
    """The file that defines a plugin, if it has one."""
    file = getattr(sys.modules.get(plugin.__module__), "__file__", None)
    return Path(file) if file else None


def _load_entry_points() -> None:
    global _entry_points_loaded
    if _entry_points_loaded:
        return
    _entry_points_loaded = True
    for entry in metadata.entry_points(group=ENTRY_POINT_GROUP):
        try:
            entry.load()
        except (Exception, SystemExit) as error:
            _broken[entry.name] = _describe(error)


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
