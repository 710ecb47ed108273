"""manifest.json: all that it takes to compute a report's runs again, and to find their data."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import takewhile
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, get_origin, get_type_hints

from rlslab.errors import InputError
from rlslab.keys import ROW_OPTIONS
from rlslab.result import RunSpec
from rlslab.tracking.codec import plain_json
from rlslab.tracking.provenance import file_hash
from rlslab.tracking.record import Record, Sweep

FILE = "manifest.json"
FORMAT = "rlslab-report"
VERSION = 3
"""Version 2 had no `metrics` in its specs, and version 1 no `revision`, `interval` or `smooth`."""


@dataclass(frozen=True)
class Run:
    """One row of results.csv. Hashes are SHA-256."""

    run: int
    run_id: str | None
    label: str | None
    scenario: str | None
    spec: RunSpec
    config: dict[str, Any]
    versions: dict[str, str]
    code: str
    data_files: dict[str, str]
    plugin_sources: dict[str, str]
    plugin_files: dict[str, str]
    """Path in the report's folder -> hash."""


@dataclass(frozen=True)
class Manifest:
    title: str | None
    question: str | None
    command: str
    files: list[str]
    """Everything that belongs to the report, by its path in the folder."""
    columns: list[str]
    """The header of results.csv."""
    runs: list[Run]


def plugin_copies(record: Record) -> dict[str, bytes]:
    """The run's plugin files by their path in the folder. Each set has a folder of its own,
    since two runs may have used different files of one name."""
    sources = record.provenance.plugin_files
    folder = sha256(json.dumps(sources, sort_keys=True).encode())[:12]
    return {f"plugins/{folder}/{Path(name).name}": text.encode() for name, text in sources.items()}


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def manifest_text(sweep: Sweep, files: list[str], columns: list[str]) -> str:
    runs = [_run(number, record) for number, record in enumerate(sweep.records, start=1)]
    manifest = Manifest(sweep.title, sweep.question, sweep.command, files, columns, runs)
    content = {"format": FORMAT, "version": VERSION, **asdict(manifest)}
    # JSON has no infinity; settings read it back from the text `inf`, as they do from YAML.
    return json.dumps(plain_json(content, str), indent=1, allow_nan=False, default=str) + "\n"


def _run(number: int, record: Record) -> Run:
    origin = record.provenance
    return Run(
        run=number,
        run_id=record.run_id,
        label=record.label,
        scenario=record.scenario,
        spec=record.result.spec,
        config=record.config,
        versions=origin.versions,
        code=origin.code,
        data_files=origin.data_files,
        plugin_sources=origin.plugin_sources,
        plugin_files={path: sha256(source) for path, source in plugin_copies(record).items()},
    )


def read_manifest(folder: Path) -> Manifest:
    path = folder / FILE
    remedy = "Get an intact copy of the report, or build it again with `python -m rlslab report`."
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"'{folder}' has no {FILE}. Name the folder of a report.") from None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"'{path}' is damaged ({error}). {remedy}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"'{path}' is not the manifest of an rlslab report. {remedy}")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"'{path}' has format version {version}, from a newer rlslab; this one reads up to "
            f"version {VERSION}. Upgrade rlslab."
        )
    try:
        if version not in range(1, VERSION + 1):
            raise ValueError("it has no known version")
        return _parsed(content)
    except ValueError as error:
        raise InputError(f"'{path}' is damaged ({error}). {remedy}") from None


def _parsed(content: dict[str, Any]) -> Manifest:
    manifest: Manifest = _built(Manifest, content)
    manifest.runs[:] = [_built(Run, run) for run in manifest.runs]
    if not manifest.runs or len({run.run for run in manifest.runs}) < len(manifest.runs):
        raise ValueError("its runs are missing or repeated")
    paths = [*manifest.files, *(path for run in manifest.runs for path in run.plugin_files)]
    for path in paths:
        if not isinstance(path, str) or Path(path).anchor or ".." in PurePosixPath(path).parts:
            raise ValueError(f"{path!r} is no path inside the report")
    return manifest


def _built(kind: type, content: Any) -> Any:
    """A dataclass from JSON, with every field present and of its outer type."""
    values = {}
    if kind is RunSpec and isinstance(content, dict):
        content = {"revision": 1, "metrics": (), "derive": None, **ROW_OPTIONS, **content}
    for name, hint in get_type_hints(kind).items():
        if not isinstance(content, dict) or name not in content:
            raise ValueError(f"'{name}' is missing")
        value = values[name] = _built(hint, content[name]) if hint is RunSpec else content[name]
        outer = get_origin(hint) if get_origin(hint) in (dict, list, tuple) else hint
        # A run may have failed over just such a value, as in steps=many.
        if not (kind is RunSpec and outer not in (str, dict)) and not isinstance(value, outer):
            raise ValueError(f"'{name}' has the wrong type")
    return kind(**values)


@dataclass(frozen=True)
class Found:
    recorded: str
    path: Path | None
    is_intact: bool


def find_data(run: Run, report: Path, data_folder: Path | None) -> tuple[RunSpec, list[Found]]:
    """The run's spec, pointed at the files as they lie now, and what became of each."""
    settings, found = dict(run.spec.data_settings), []
    for recorded, digest in run.data_files.items():
        mentions = _mentions(recorded, run)
        # A plugin that has its file's path built in cannot be pointed elsewhere.
        groups = _places(recorded, report, data_folder) if mentions else [[Path(recorded)]]
        existing = next(filter(None, ([p for p in g if p.is_file()] for g in groups)), [])
        intact = next((path for path in existing if file_hash(path) == digest), None)
        path = intact or next(iter(existing), None)
        found.append(Found(recorded, path, intact is not None))
        for key, place in mentions if path else ():
            if place is None:
                settings[key] = str(path)
            else:
                settings[key] = [*settings[key][:place], str(path), *settings[key][place + 1 :]]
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


def _mentions(recorded: str, run: Run) -> list[tuple[str, int | None]]:
    """The settings that name the file, each with the file's place in it if it is a list."""
    settings = run.spec.data_settings
    if len(run.data_files) == 1 and isinstance(settings.get("path"), str):
        return [("path", None)]
    # Two files of one name in different folders are told apart by how far their paths agree.
    agreement = {
        (key, place): _agreement(path, recorded)
        for key, value in settings.items()
        for place, path in (enumerate(value) if isinstance(value, list) else [(None, value)])
        if isinstance(path, str)
    }
    best = max(agreement.values(), default=None)
    return [mention for mention, own in agreement.items() if own == best and own[0]]


def _agreement(path: str, recorded: str) -> tuple[int, bool]:
    """How many parts at its end a path shares with the recorded one, and whether that is all."""
    parts = [part for part in _parts(path) if part not in ("..", "~")]
    pairs = zip(parts[::-1], _parts(recorded)[::-1], strict=False)
    shared = len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
    return shared, shared == len(parts)
