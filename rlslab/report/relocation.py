"""Find a run's data files again, wherever the report has travelled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path, PureWindowsPath
from typing import Any

from rlslab.report.manifest import Run
from rlslab.result import RunSpec
from rlslab.tracking.provenance import file_hash


@dataclass(frozen=True)
class Found:
    recorded: str
    path: Path | None
    is_intact: bool


def find_data(run: Run, report: Path, data_folder: Path | None) -> tuple[RunSpec, list[Found]]:
    """The run's spec, pointed at the files as they lie now, and what became of each."""
    settings, found = dict(run.spec.data_settings), []
    for recorded, digest in run.data_files.items():
        keys = _keys_naming(recorded, run)
        # A plugin that has its file's path built in cannot be pointed elsewhere.
        groups = _places(recorded, report, data_folder) if keys else [[Path(recorded)]]
        existing = next(filter(None, ([p for p in g if p.is_file()] for g in groups)), [])
        intact = next((path for path in existing if file_hash(path) == digest), None)
        path = intact or next(iter(existing), None)
        found.append(Found(recorded, path, intact is not None))
        for key in keys if path else ():
            settings[key] = _repointed(settings[key], recorded, str(path))
    return replace(run.spec, data_settings=settings), found


def _parts(path: str) -> Sequence[str]:
    """Split at either kind of slash, since the report may come from another system."""
    parsed = PureWindowsPath(path)
    return parsed.parts[1:] if parsed.anchor else parsed.parts


def _places(recorded: str, report: Path, data_folder: Path | None) -> Iterator[list[Path]]:
    """A file in the folder that the user named is taken before any other, even if it changed."""
    parts = _parts(recorded)
    tails = [Path(*parts[start:]) for start in range(len(parts))]
    if data_folder:
        yield [data_folder / tail for tail in tails]
    bases = [Path.cwd(), report, report.resolve().parent]
    yield [Path(recorded), *(base / tail for base in bases for tail in tails)]


def _keys_naming(recorded: str, run: Run) -> list[str]:
    settings = run.spec.data_settings
    if len(run.data_files) == 1 and isinstance(settings.get("path"), str):
        return ["path"]
    # Two files of one name in different folders are told apart by how far their paths agree.
    agreement = {key: _agreement(value, recorded) for key, value in settings.items()}
    return [key for key, parts in agreement.items() if 0 < parts == max(agreement.values())]


def _agreement(value: Any, recorded: str) -> int:
    """How many parts at the end of the path a setting shares with it."""
    if isinstance(value, list):
        return max((_agreement(one, recorded) for one in value), default=0)
    pairs = zip(
        _parts(value)[::-1] if isinstance(value, str) else (), _parts(recorded)[::-1], strict=False
    )
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def _repointed(value: Any, recorded: str, path: str) -> Any:
    if isinstance(value, list):
        return [path if _agreement(one, recorded) else one for one in value]
    return path
