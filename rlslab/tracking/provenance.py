"""The code and files behind a run, and the key under which it can be reused."""

import hashlib
import inspect
import json
import os
import platform
import sys
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from rlslab import registry
from rlslab.data.base import InMemory, Measured
from rlslab.errors import InputError
from rlslab.job import Job, plugins_of
from rlslab.metrics.builtin import plugins_for
from rlslab.result import RunSpec
from rlslab.tracking.record import Provenance

_PACKAGE = Path(__file__).resolve().parents[1]
_PRESENTATION = {"cli", "report", "tracking"}
_NUMERICAL_PACKAGES = ("rlslab", "numpy", "scipy", "numba", "llvmlite", "pandas")
_PACKAGES = (*_NUMERICAL_PACKAGES, "hydra-core", "omegaconf", "mlflow")


def provenance_of(job: Job | RunSpec) -> Provenance:
    """The code and the data behind a run.

    Parameters
    ----------
    job : Job or RunSpec
        What `rlslab.runner.prepare` takes or returns.
    """
    spec = job.spec if isinstance(job, Job) else job
    estimator, data = (job.estimator, job.data) if isinstance(job, Job) else plugins_of(spec)
    sources: dict[str, str] = {}
    files: dict[str, str] = {}
    plugins: dict[str, Any] = {
        f"estimator:{spec.estimator}": type(estimator),
        f"data:{spec.data}": type(data),
        **{f"metric:{metric.name}": metric for metric in plugins_for(spec.metrics)},
    }
    for title, plugin in plugins.items():
        if not _source_files(plugin):
            sources[title] = _unique_mark(plugin)
        for module, path in _source_files(plugin).items():
            name = title
            loaded_by_path = module.startswith("rlslab_plugin_")
            if module != plugin.__module__:
                name += f":{path.name if loaded_by_path else module}"
            sources[name] = file_hash(path)
            if loaded_by_path:
                source = path.read_text(encoding="utf-8", errors="replace")
                # Files in different folders may share a name.
                if files.setdefault(path.name, source) != source:
                    files[f"{sources[name][:8]}-{path.name}"] = source
    data_files = {str(Path(path).resolve()): file_hash(Path(path)) for path in data.files()}
    if isinstance(data, InMemory):
        data_files |= data.fingerprint()
    return Provenance(dict(versions()), code_hash(), data_files, sources, files)


def run_key(spec: RunSpec, provenance: Provenance) -> str:
    """Equal for two runs just when their settings, data and code are."""
    settings = spec.as_dict()
    data = type(spec.instance("data")) if spec.instance("data") else registry.get("data", spec.data)
    if data is not None and issubclass(data, Measured):
        settings.update(steps=None, trials=None, seed=None)
    packages = [provenance.versions.get(name) for name in _NUMERICAL_PACKAGES]
    files = list(provenance.data_files.values())
    return digest([settings, packages, provenance.code, files, provenance.plugin_sources])


def digest(value: Any) -> str:
    """The hash of JSON-like data."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found


@cache
def code_hash() -> str:
    """One hash of the part of rlslab that computes."""
    paths = (path.relative_to(_PACKAGE) for path in _PACKAGE.rglob("*.py"))
    numerical = (path for path in paths if path.parts[0] not in _PRESENTATION)
    return digest({path.as_posix(): file_hash(_PACKAGE / path) for path in numerical})


def file_hash(path: Path) -> str:
    """SHA-256 of a file, which is read once however many runs use it."""
    try:
        status = path.stat()
        # The change time also moves when an edit restores the modification time.
        stamp = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        return _hash_of(path.absolute(), stamp)
    except OSError as error:
        raise InputError(f"'{path}' cannot be read ({error.strerror}). Check the path.") from None


@cache
def _unique_mark(plugin: type) -> str:
    """For a class without a file, as in a notebook: no later version of it reuses its runs."""
    return os.urandom(32).hex()


@cache
def _hash_of(path: Path, stamp: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def _source_files(plugin: Any) -> dict[str, Path]:
    """Module -> file: the plugin's own and, outside rlslab, its bases and the helpers it uses."""
    own = registry.source_file(plugin)
    if own is None or not own.is_file():
        return {}
    package = plugin.__module__.partition(".")[0]
    bases = {base.__module__ for base in plugin.__mro__}
    found = {plugin.__module__: own}
    waiting = [] if package == "rlslab" else [plugin.__module__]
    while waiting:
        members = vars(sys.modules[waiting.pop()]).values()
        used = {
            m.__name__ if inspect.ismodule(m) else getattr(m, "__module__", "") for m in members
        }
        for name in sorted(str(name) for name in (used | bases) - found.keys()):
            file = getattr(sys.modules.get(name), "__file__", None)
            top = name.partition(".")[0]
            if file is None or top in ("rlslab", *sys.stdlib_module_names):
                continue
            if top == package or name in bases or Path(file).parent == own.parent:
                found[name] = Path(file)
                waiting.append(name)
    return found
