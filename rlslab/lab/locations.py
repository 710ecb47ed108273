"""The packaged folders, and the folders and files that results go to."""

import csv
import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rlslab.errors import InputError
from rlslab.runtime import storage
from rlslab.text import spreadsheet_safe

if TYPE_CHECKING:
    import pandas as pd


def packaged(name: str) -> Path:
    """`conf` or `experiments`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def check_writable(output_dir: Path) -> None:
    """Refuse a folder that cannot be written before the work rather than after it."""
    try:
        output_dir.mkdir(parents=True, exist_ok=True)
        probe = output_dir / f".{unique_name()}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"output_dir '{shown(output_dir)}' cannot be written ({error.strerror}). "
            "Name a folder that you may write to."
        ) from None


def unique_name() -> str:
    """Sorts by time, and differs between commands that start in the same second."""
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"


def new_report_folder(output_dir: Path) -> Path:
    return output_dir / "reports" / unique_name()


def new_model_path(output_dir: Path) -> Path:
    return output_dir / "models" / f"{unique_name()}.model"


def free_model_path(path: Path) -> Path:
    """An earlier model may be replaced, and nothing else: the path could be that of the log."""
    try:
        if path.exists():
            storage.read(path)
    except InputError:
        raise InputError(
            f"model={path} exists, and is no saved model. Name another file."
        ) from None
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"model={path} cannot be written. Name a file in a writable folder.")
    return path.absolute()


def shown(path: Path) -> str:
    """A path as short as the working folder allows."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


@contextmanager
def rows_file(path: Path) -> Iterator[Callable[["pd.DataFrame"], None]]:
    """A function that adds rows to a CSV file, which appears only once all have been written."""
    draft = path.with_suffix(".part")
    try:
        yield partial(_append_rows, draft)
        if draft.exists():
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def _append_rows(path: Path, frame: "pd.DataFrame") -> None:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", encoding="utf-8", errors="replace", newline="") as heading:
            names = (spreadsheet_safe(str(name)) for name in frame.columns)
            csv.writer(heading, lineterminator="\n").writerow(names)
    columns = [pa.array(_writable(values), from_pandas=True) for _, values in frame.items()]
    table = pa.table(columns, names=[str(i) for i in range(len(columns))])
    options = arrow_csv.WriteOptions(include_header=False, quoting_style="none")
    with path.open("ab") as file:
        arrow_csv.write_csv(table, file, options)


def _writable(values: "pd.Series") -> "pd.Series":
    """Arrow has no complex numbers, and would give every time stamp nine decimals."""
    if values.dtype.kind not in "cM":
        return values
    return values.astype(str).str.strip("()").where(values.notna())
