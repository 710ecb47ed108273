"""Where a run's files are, and where a new run's belong.

MLflow records absolute paths, and gives each experiment one folder for good. Neither suits a
store that is moved or copied, nor a database that people share from their own machines.
"""

import os
import re
import sqlite3
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote_to_bytes, urlsplit

from rlslab.tracking.address import Address
from rlslab.tracking.catalogue import Experiment, Run
from rlslab.tracking.client import import_mlflow, scoped_threads
from rlslab.tracking.codec import DamagedError, NewerFormatError
from rlslab.tracking.failures import UnreadableError, detail_of, is_outage, store_errors

_SUFFIX = "-artifacts"
_SERVED = "mlflow-artifacts:/"
"""The start of a location that only a tracking server can resolve."""
_LONGEST_URI, _LONGEST_IN_SQLITE = 200, 2000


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
    return own if _is_another_copys(address.database, recorded.parent.parent, run_id) else recorded


def own_folder(address: Address, run_id: str) -> Path:
    return address.artifacts / run_id / "artifacts"


def uri_of(address: Address, folder: Path) -> str | None:
    """A spelling of the folder that fits in the store's column, if there is one."""
    longest = _LONGEST_IN_SQLITE if address.database else _LONGEST_URI
    # Escaping takes six characters for a Cyrillic letter, and MLflow reads it unescaped too.
    short = re.sub(r"(%[0-9A-F]{2})+", _unescaped, folder.as_uri())
    return next((uri for uri in (folder.as_uri(), short) if len(uri) <= longest), None)


def location_for(address: Address, folder: Path) -> str:
    """For a new experiment. rlslab's own runs do not depend on it."""
    return uri_of(address, folder) or _SERVED


def was_chosen(address: Address, experiment: Experiment) -> bool | None:
    """Whether someone chose the experiment's artifact location. If not, `own_folder` is used.

    None if it looks like the own folder of another user, or of this store before a move.
    """
    location = experiment.artifact_location
    if (root := local_path(location)) is None:
        return not location.startswith(_SERVED)
    if root == address.artifacts or re.search(
        rf"/mlruns/(workspaces/[^/]+/)?{experiment.id}$", root.as_posix()
    ):
        return False
    beside = address.artifacts.with_name(root.name or _SUFFIX)
    has_own_name = root.name in (f"mlflow{_SUFFIX}", address.artifacts.name) or (
        root.name.endswith(_SUFFIX) and beside.is_dir()
    )
    return None if location.startswith("file:") and has_own_name else True


def moved_runs(address: Address, uris: Mapping[str, str]) -> dict[str, str]:
    """Run id -> present URI, for those of these runs whose files are not where the store says."""
    moved = {}
    for run_id, uri in uris.items():
        if uri != own_folder(address, run_id).as_uri():
            folder, recorded = find_folder(address, run_id, uri), local_path(uri)
            if folder and recorded and os.path.realpath(folder) != os.path.realpath(recorded):
                moved[run_id] = folder.as_uri()
    return moved


@contextmanager
def readable_folder(address: Address, run: Run) -> Iterator[Path]:
    """The run's files, downloaded if need be. A fault in reading them concerns this run alone."""
    with store_errors(address) as scope:
        folder = None
        try:
            if folder := find_folder(address, run.id, run.artifact_uri):
                yield folder
                return
            with tempfile.TemporaryDirectory() as download:
                repository = _repository(address, run.artifact_uri)
                with scoped_threads() as repository.thread_pool:
                    repository.download_artifacts("", download)
                yield Path(download)
        except NewerFormatError as error:
            raise UnreadableError(str(error)) from error
        except Exception as error:
            if is_outage(scope):
                raise
            is_damaged = isinstance(error, DamagedError)
            cause = type(error.__cause__).__name__ if is_damaged else detail_of(address, error)
            raise UnreadableError(
                f"The files in '{folder or run.artifact_uri}' are missing, damaged or not "
                f"accessible ({cause}). Restore them, or delete the run in MLflow if it is no "
                "longer wanted."
            ) from None


@contextmanager
def replacing_file(address: Address, run: Run, name: str) -> Iterator[Path]:
    """A path to write, which then becomes the run's file `name` in one step."""
    folder = find_folder(address, run.id, run.artifact_uri)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=folder) as drafts:
        draft = Path(drafts, name)
        yield draft
        if folder:
            draft.replace(folder / name)
        else:
            _repository(address, run.artifact_uri).log_artifact(str(draft))


def _repository(address: Address, uri: str) -> Any:
    """Not the client's, which it caches by run id and so would share with a copy of the store."""
    import_mlflow()
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
    from mlflow.utils.uri import add_databricks_profile_info_to_artifact_uri

    store = str(address) if address.is_server else address.uri
    uri = add_databricks_profile_info_to_artifact_uri(uri, store)
    return get_artifact_repository(uri, tracking_uri=store)


def _unescaped(escapes: re.Match[str]) -> str:
    text = os.fsdecode(unquote_to_bytes(escapes[0]))
    return "".join(
        c if c.isprintable() and c not in "%#?;" else quote(os.fsencode(c)) for c in text
    )


def _is_another_copys(database: Path, root: Path, run_id: str) -> bool:
    """Whether `root` is the own folder of the database file that this run was copied from."""
    original = root.parent / f"{root.name.removesuffix(_SUFFIX)}.db"
    with suppress(OSError, sqlite3.Error):
        if root.name.endswith(_SUFFIX) and not original.samefile(database):
            uri = f"{original.absolute().as_uri()}?mode=ro"
            with closing(sqlite3.connect(uri, uri=True)) as other:
                return any(other.execute("SELECT 1 FROM runs WHERE run_uuid = ?", [run_id]))
    return False
