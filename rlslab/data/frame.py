"""A DataFrame as measured data, with the settings of `data=file`."""

import io
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rlslab.data.base import InMemory, content_hash
from rlslab.data.file import File
from rlslab.data.tables import spacing
from rlslab.data.tables.options import ReadOptions
from rlslab.errors import InputError
from rlslab.models.model_file import Clock
from rlslab.models.structure import Columns, Structure

if TYPE_CHECKING:
    from rlslab.data.tables.table import Table

TITLE = "DataFrame"
_FOR_FILES = ("path", "sep", "encoding", "header", "skip", "sheet", "variable")

Names = str | Sequence[str]


@dataclass(frozen=True)
class _Cells:
    title: str
    names: list[str]
    cells: list[Any]

    @cached_property
    def digest(self) -> str:
        return content_hash(zip(self.names, self.cells, strict=True))

    def table(self, options: ReadOptions) -> "Table":
        from rlslab.data.tables.table import Table

        names, cells = self.names, self.cells
        rows, account = len(cells[0]) if cells else 0, [f"{len(names)} columns"]
        return Table(self.title, names, rows, lambda at: [cells[i] for i in at], options, account)

    def as_parquet(self, used: set[str]) -> bytes:
        import pyarrow as pa
        import pyarrow.parquet as pq

        from rlslab.data.tables.names import matches

        columns = {}
        for name in sorted(used):
            for cells in (self.cells[index] for index in matches(name, self.names)[:1]):
                # Arrow has no complex numbers, and the reader takes them from text exactly.
                is_complex = isinstance(cells, np.ndarray) and np.iscomplexobj(cells)
                columns[name] = (
                    [str(z).strip("()") for z in cells.tolist()] if is_complex else cells
                )
        content = io.BytesIO()
        pq.write_table(pa.table(columns), content)
        return content.getvalue()


class Frame(File, InMemory):
    """Tables in memory in place of files. It is stored and reported as `data=file`."""

    name = File.name
    file_suffix = ".parquet"
    _held: dict[str, _Cells]
    """By the setting that would name the file."""

    def replace(self, **changes: Any) -> Self:
        return super().replace(**changes)._holding(self._held)

    def table(self, wanted: Sequence[str] = ()) -> "Table":
        held = self._held.get("path")
        return held.table(self.read_options()) if held else super().table(wanted)

    def validation_table(self, wanted: Sequence[str]) -> "Table":
        held = self._held.get("validation")
        return held.table(self.read_options()) if held else super().validation_table(wanted)

    def files(self) -> list[Path]:
        return super().files()[: -1 if "validation" in self._held else None]

    def fingerprint(self) -> dict[str, str]:
        return {held.title: held.digest for held in self._held.values()}

    def as_files(self, variants: Sequence[Self]) -> dict[str, bytes]:
        used = {
            name
            for one in variants
            for name in (*one.structure().sources, *one.time, *one.validation_columns.values())
        }
        return {key: held.as_parquet(used) for key, held in self._held.items()}

    def _holding(self, held: dict[str, _Cells]) -> Self:
        for key in _FOR_FILES if "path" in held else ():
            if self.settings[key] != File.declared()[key].default:
                raise InputError(
                    f"data.{key} is for reading a file, not a DataFrame. Leave it out."
                )
        if "validation" in held and self.validation != held["validation"].title:
            raise InputError("These data hold their validation record. Leave out data.validation.")
        self._held = held
        return self


def table_source(table: Any, validation: Any = None, **settings: Any) -> File:
    """`data=file` on a path or on a table in memory, and likewise for the validation record."""
    held = {}
    if _is_path(table):
        settings["path"] = table
    else:
        held["path"] = _cells(TITLE, table)
    if validation is not None and not _is_path(validation):
        held["validation"] = _cells(f"validation {TITLE}", validation)
        validation = held["validation"].title
    data = (Frame if held else File)(**settings, validation=validation)
    return data._holding(held) if isinstance(data, Frame) else data


def columns_in(
    table: "Table", structure: Structure, names: Sequence[str], optional: Sequence[str] = ()
) -> tuple[Columns, list[str]]:
    """The named columns with those of `optional` that the table has, and the reader's warnings.

    y comes first, and is empty if it is not among them.
    """
    from rlslab.data.tables.names import matches

    present = [name for name in optional if matches(name, table.names)]
    names = sorted([*names, *present], key=lambda name: name != structure.y)
    numbers = table.numbers(dict.fromkeys(names, "in the model")) if names else None
    columns = numbers.columns if numbers else {}
    absent = dict.fromkeys(structure.sources, np.full(table.rows, np.nan))
    structure.refuse_faults(absent | columns, table.place)
    doubts = [*table.warnings, *(numbers.warnings if numbers else ())]
    return {structure.y: absent[structure.y], **columns}, doubts


def time_warnings(table: "Table", clock: Clock, before: float = np.nan) -> tuple[list[str], float]:
    """If the table has the clock's columns: why its times do not suit lags, and the last time.

    A single row is judged by the time `before` it.
    """
    if not clock.columns:
        return [], np.nan
    try:
        times, name = table.times(clock.columns).values, " ".join(clock.columns)
    except InputError:
        # The model needs no times, so a table may lack them.
        return [], np.nan
    step, found = spacing.check_spacing(times, name, table.place)
    last = float(spacing.as_seconds(times[-1:])[0])
    if table.rows == 1 and last > before:
        step = last - before
    return [*(spacing.other_spacing_warning(name, step, clock.step) if step else ()), *found], last


def _is_path(table: Any) -> bool:
    return isinstance(table, str | os.PathLike)


def _cells(title: str, frame: Any) -> _Cells:
    from rlslab.data.tables.arrays import columns_of

    if hasattr(frame, "items") and all(np.ndim(value) == 0 for _, value in frame.items()):
        # One row, as a dict or as a row of a DataFrame.
        frame = {name: [value] for name, value in frame.items()}
    return _Cells(title, *columns_of(frame))


def from_frame(
    frame: Any,
    y: str,
    *,
    x: Names = (),
    u: Names = (),
    na: int = 0,
    nb: int | Sequence[int] = 1,
    nk: int | Sequence[int] = 1,
    holdout: float = 0.0,
    **settings: Any,
) -> File:
    """A table as measured data for `compare` and `RunSpec`, read as `data=file` reads a file.

    Parameters
    ----------
    frame : DataFrame
        From pandas or polars, an Arrow table, or a dict of columns. Its values are copied. A
        pandas index that has a name, or holds dates, counts as a column; "index" if it has none.
    y : str
        The column to explain.
    x : str or list of str
        Columns that are regressors as they stand.
    u : str or list of str
        The input columns of an ARX model.
    na : int
        How many past values of y are regressors.
    nb, nk : int or list of int
        Each input's number of terms, and its delay in rows.
    holdout : float
        The share of rows at the end that is only scored.
    **settings
        The other settings of `data=file`, such as `intercept`, `time`, `weights` and `missing`.
        `validation` may be a table too.

    Examples
    --------
    >>> from_frame({"u": [0, 1, 0, 1], "y": [0, 0, 2, 1]}, y="y", u="u", na=1).load().names
    ('a1', 'b1', 'const')
    """
    data = table_source(frame, y=y, x=x, u=u, na=na, nb=nb, nk=nk, holdout=holdout, **settings)
    data.load()
    return data
