"""Find a report's data files again, and hold its recomputed runs against results.csv."""

import csv
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path, PureWindowsPath
from typing import Any

from rlslab.errors import InputError
from rlslab.ranking.ranking import magnitude
from rlslab.report.manifest import Run
from rlslab.report.table import RESULTS, TIMING, result_row
from rlslab.result import Result, RunSpec
from rlslab.settings import to_float
from rlslab.text import shortened, spreadsheet_safe
from rlslab.tracking.provenance import file_hash
from rlslab.tracking.record import Record

TOLERANCE = 1e-6

# Rounding as a share of the quantities that a number is a small difference of.
_ROUNDING = 1e-12
# An error's wording holds paths, and may improve from one release to the next.
_IGNORED = {TIMING, "error"}

Row = dict[str, str]


def read_rows(folder: Path) -> tuple[list[str], list[Row]]:
    """The header and the rows of results.csv, as text."""
    path = folder / RESULTS
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            # A matrix among the settings can be longer than the module's default limit.
            csv.field_size_limit(max(csv.field_size_limit(), path.stat().st_size))
            reader = csv.DictReader(file, restval="")
            header, rows = list(reader.fieldnames or ()), list(reader)
    except (OSError, UnicodeError, csv.Error) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"'{path}' cannot be read ({cause}). Get an intact copy.") from None
    if "run" not in header:
        raise InputError(f"'{path}' has no column 'run', so it is damaged. Get an intact copy.")
    return header, rows


def differences(
    stored: Row, number: int, record: Record, columns: list[str], tolerance: float = TOLERANCE
) -> Iterator[str]:
    """A phrase for each of `columns` in which the stored row and the record disagree."""
    result, fresh = record.result, result_row(number, record)
    was = stored.get("status")
    if was != result.status and "failed" in (was, result.status):
        cause = f" ({shortened(result.error, 400)})" if result.error else ""
        yield f"status is {_shown(was)} in {RESULTS}, but now {result.status}{cause}"
        return
    floors = _floors(result)
    for column in columns:
        if column in _IGNORED or column not in stored:
            continue
        value = fresh.get(column)
        is_found = column in result.metrics or column.startswith(("theta", "stderr."))
        floor = floors.get(column, floors.get(column.partition(".")[0], 0.0))
        if not _agree(stored[column], value, tolerance if is_found else _ROUNDING, floor):
            yield f"{column} is {_shown(stored[column])} in {RESULTS}, but now {_shown(value)}"


def _floors(result: Result) -> Mapping[str, float]:
    """How far rounding alone can move each kind of number, however near 0 it lies."""
    parameter = _ROUNDING * magnitude(result, "param_error")
    output = _ROUNDING * magnitude(result, "prediction_error")
    spread = math.sqrt(result.metrics.get("innovation_var") or 0.0)
    # On exact data the innovations are nothing but rounding. So is their correlation, and so is
    # an intercept of 0, which has the units of y.
    is_exact = spread <= output
    parameter += output * is_exact
    return {
        **dict.fromkeys(["theta", "theta_imag", "stderr", "param_error"], parameter),
        **dict.fromkeys(["prediction_error", "holdout_prediction_error"], output),
        **dict.fromkeys(["holdout_simulation_error", "interval_width"], output),
        "interval_coverage": math.inf if is_exact else 0.0,
        "innovation_mean": output + _ROUNDING * spread,
        "innovation_var": output * (output + 2 * spread),
        "innovation_lag1": math.inf if is_exact else _ROUNDING + output / spread,
        "nis": _ROUNDING,
    }


def _agree(stored: str, value: Any, tolerance: float, floor: float) -> bool:
    text = _text(value)
    # A setting of nan or -inf is a number in the table, but text in the manifest.
    if floor == math.inf or spreadsheet_safe(stored or "nan") == spreadsheet_safe(text or "nan"):
        return True
    if isinstance(value, bool):
        return stored.lower() == text.lower()
    return math.isclose(to_float(stored), to_float(text), rel_tol=tolerance, abs_tol=floor)


def _text(value: Any) -> str:
    """A value as results.csv holds it."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, str):
        return spreadsheet_safe(value).encode(errors="replace").decode()
    return str(value)


def _shown(value: Any) -> str:
    return shortened(_text(value), 80) or "empty"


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
