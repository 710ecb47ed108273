"""Where a run's files are, and where a new run's belong.

MLflow records absolute paths, and gives each experiment one folder for good. Neither suits a
store that is moved or copied, nor a database that people share from their own machines.
"""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote_to_bytes, urlsplit

from rlslab.tracking import tags
from rlslab.tracking.address import Address
from rlslab.tracking.scope import import_mlflow, scoped_threads

if TYPE_CHECKING:
    from rlslab.tracking.database import Database

_SUFFIX = "-artifacts"


def local_path(uri: str) -> Path | None:
    """The path that an artifact URI names, with the host of a network share; None if remote."""
    parts = urlsplit(uri)
    # A scheme of one letter is a drive.
    if len(parts.scheme) > 1 and parts.scheme != "file":
        return None
    path = os.fsdecode(unquote_to_bytes(parts.path if parts.scheme == "file" else uri))
    if parts.scheme == "file" and parts.netloc not in ("", "localhost"):
        return Path(f"//{parts.netloc}{path}")
    return Path(re.sub(r"^/(?=[A-Za-z]:)", "", path))


def find_folder(address: Address, run_id: str, uri: str) -> Path | None:
    """The folder that now holds the files recorded at `uri`; None if they are remote."""
    recorded = local_path(uri)
    if recorded is None or address.is_server:
        return recorded
    own = own_folder(address, run_id)
    # Unlike Path's, this test is false for a folder that may not be entered.
    if os.path.isdir(own):  # noqa: PTH112
        return own
    if address.database is None:
        return recorded
    # The files may have moved with the database from a folder of another name.
    for depth in range(3, len(recorded.parts)):
        moved = address.database.parent.joinpath(*recorded.parts[-depth:])
        if os.path.isdir(moved):  # noqa: PTH112
            return moved
    return own if _lies_with_another_copy(address.database, recorded.parent.parent) else recorded


def was_chosen(address: Address, location: str) -> bool:
    """Whether someone chose an experiment's artifact location. If not, `own_folder` is used."""
    root = local_path(location)
    if root is None:
        # Only a tracking server could resolve this scheme.
        return not location.startswith("mlflow-artifacts:")
    is_automatic = root.name.endswith(_SUFFIX) or root.parent.name == "mlruns"
    is_copied = address.database and _lies_with_another_copy(address.database, root)
    return not (is_automatic or is_copied)


def own_folder(address: Address, run_id: str) -> Path:
    return address.artifacts / run_id / "artifacts"


def moved_runs(database: "Database") -> dict[str, str]:
    """Run id -> present URI, for rlslab's runs whose files are not where the store says."""
    address, moved = database.address, {}
    query = "SELECT run_uuid, artifact_uri FROM runs JOIN tags USING (run_uuid) WHERE key = :kind"
    for run_id, uri in database.execute(query, {"kind": tags.KIND}):
        if uri and uri != own_folder(address, run_id).as_uri():
            folder, recorded = find_folder(address, run_id, uri), local_path(uri)
            if folder and recorded and os.path.realpath(folder) != os.path.realpath(recorded):
                moved[run_id] = folder.as_uri()
    return moved


def record_locations(database: "Database", uris: dict[str, str]) -> None:
    """MLflow has no call that changes where a run's files are."""
    if uris:
        rows = [{"run": run_id, "uri": uri} for run_id, uri in uris.items()]
        database.execute("UPDATE runs SET artifact_uri = :uri WHERE run_uuid = :run", rows)


@contextmanager
def readable_folder(address: Address, run_id: str, uri: str) -> Iterator[Path]:
    """The run's files on this machine, downloaded if need be."""
    if folder := find_folder(address, run_id, uri):
        yield folder
        return
    with tempfile.TemporaryDirectory() as download:
        repository = _repository(address, uri)
        with scoped_threads() as repository.thread_pool:
            repository.download_artifacts("", download)
        yield Path(download)


@contextmanager
def replacing_file(address: Address, run_id: str, uri: str, name: str) -> Iterator[Path]:
    """A path to write, which then becomes the run's file `name` in one step."""
    folder = find_folder(address, run_id, uri)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=folder) as drafts:
        draft = Path(drafts, name)
        yield draft
        if folder:
            draft.replace(folder / name)
        else:
            _repository(address, uri).log_artifact(str(draft))


def _repository(address: Address, uri: str) -> Any:
    """Not the client's, which it caches by run id and so would share with a copy of the store."""
    import_mlflow()
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
    from mlflow.utils.uri import add_databricks_profile_info_to_artifact_uri

    store = str(address) if address.is_server else address.uri
    uri = add_databricks_profile_info_to_artifact_uri(uri, store)
    return get_artifact_repository(uri, tracking_uri=store)


def _lies_with_another_copy(database: Path, root: Path) -> bool:
    """Whether this folder of runs belongs to the database file that this one was copied from."""
    if root.name.endswith(_SUFFIX):
        originals = [root.with_name(f"{root.name.removesuffix(_SUFFIX)}.db")]
    else:
        originals = [folder / database.name for folder in root.parents[:2]]
    return any(os.path.isfile(file) and not file.samefile(database) for file in originals)  # noqa: PTH113
