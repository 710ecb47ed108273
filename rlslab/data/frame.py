"""A DataFrame as measured data, with the settings of `data=file`."""

import io
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rlslab.data.base import InMemory, content_hash
from rlslab.data.entry_reading import words_in
from rlslab.data.file import TABLE_KEYS, File
from rlslab.data.file_reading import read_for_model
from rlslab.data.records import Records as Records  # For Model, which imports only this module.
from rlslab.data.tables.names import matches
from rlslab.data.tables.options import ReadOptions
from rlslab.errors import InputError
from rlslab.models.structure import Structure

if TYPE_CHECKING:
    from rlslab.data.tables.table import Table
    from rlslab.models.model import Model

TITLE = "DataFrame"
_VALIDATION = f"validation {TITLE}"
_FOR_FILES = ("sep", "encoding", "header", "skip", "sheet", "variable")

Names = str | Sequence[str]


@dataclass(frozen=True)
class _Cells:
    title: str
    names: list[str]
    cells: list[Any]
    categoricals: Sequence[int] = ()
    """The places of the columns that hold numbers, but are declared as categories."""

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
    """Tables in memory in place of files. It is stored and reported as `data=file`.

    In the settings, a table's title stands for its path. A single fitted one needs none.
    """

    name = File.name
    file_suffix = ".parquet"
    _held: dict[str, _Cells]
    """By the setting that would name the file or, in a list, by the table's title."""

    def replace(self, **changes: Any) -> Self:
        for key in TABLE_KEYS:
            is_held = not self._titled.keys().isdisjoint(self.paths(key))
            if is_held and changes.get(key, self.settings[key]) != self.settings[key]:
                raise InputError(f"These data hold their tables in memory. Leave out data.{key}.")
        return super().replace(**changes)._holding(self._held)

    def paths(self, key: str) -> list[str]:
        return [self._held[key].title] if key in self._held else super().paths(key)

    def files(self) -> list[Path]:
        return [path for path in super().files() if str(path) not in self._titled]

    def structure(self) -> Structure:
        structure = super().structure()
        for held in self._titled.values():
            for entry in {*structure.x, *structure.u} - {*structure.expressions}:
                if {*matches(entry, held.names)} & {*held.categoricals}:
                    raise InputError(
                        f"Column '{entry}' is categorical, so its numbers are only labels. Put "
                        f"C({entry}) into x for a term for each category, or convert the column "
                        "with astype(float) for a slope."
                    )
        return structure

    def fingerprint(self) -> dict[str, str]:
        return {title: held.digest for title, held in self._titled.items()}

    def as_files(self, variants: Sequence[Self]) -> dict[str, list[bytes | str]]:
        used = {name for one in variants for name in (*one.structure().sources, *one.time)}
        others = {entry for one in variants for entry in one.validation_columns.values()}
        used |= {name for entry in others for name in (entry, *words_in(entry))}
        used |= {one.record for one in variants if one.record}
        held = self._titled
        return {
            key: [held[path].as_parquet(used) if path in held else path for path in self.paths(key)]
            for key in TABLE_KEYS
        }

    @property
    def _titled(self) -> dict[str, _Cells]:
        return {held.title: held for held in self._held.values()}

    def _table(self, path: str, wanted: Sequence[str]) -> "Table":
        held = self._titled.get(path)
        return held.table(self.read_options()) if held else super()._table(path, wanted)

    def _holding(self, held: dict[str, _Cells]) -> Self:
        self._held = held
        for key in _FOR_FILES if self._titled.keys() >= set(self.paths("path")) else ():
            if self.settings[key] != File.declared()[key].default:
                raise InputError(
                    f"data.{key} is for reading a file, not a DataFrame. Leave it out."
                )
        return self


def table_source(table: Any, validation: Any = None, **settings: Any) -> File:
    """`data=file` on a path, a table in memory or a list of them, and likewise for validation."""
    if "path" in settings:
        raise InputError("data.path is for reading a file, not a DataFrame. Leave it out.")
    held = {}
    for key, title, given in (("path", TITLE, table), ("validation", _VALIDATION, validation)):
        if is_list_of_tables(given):
            settings[key] = []
            for number, one in enumerate(given, start=1):
                if not _is_path(one):
                    held[f"{title} {number}"] = _cells(f"{title} {number}", one)
                settings[key].append(one if _is_path(one) else f"{title} {number}")
        elif _is_path(given) or (key == "validation" and given is None):
            settings[key] = given
        else:
            held[key] = _cells(title, given)
            settings[key] = None if key == "path" else title
    return Frame(**settings)._holding(held) if held else File(**settings)


def is_list_of_tables(given: Any) -> bool:
    """A list of rows is not: neither of numbers, nor of dicts with a number for each column."""

    def is_table(item: Any) -> bool:
        if isinstance(item, np.ndarray):
            return item.dtype.names is not None
        return _is_path(item) or not (_is_row(item) or isinstance(item, list | tuple | Number))

    return isinstance(given, list | tuple) and any(map(is_table, given))


def records_for(
    model: "Model", table: Any, names: Sequence[str], optional: Sequence[str], follows: bool
) -> Records:
    """`read_for_model` on what a model's methods take. No list `follows` earlier rows."""
    data = table_source(table, missing=model.missing)
    return read_for_model(data, model, names, optional, follows and not is_list_of_tables(table))


def _is_path(table: Any) -> bool:
    return isinstance(table, str | os.PathLike)


def _is_row(frame: Any) -> bool:
    """One row, as a dict or as a row of a DataFrame."""
    return hasattr(frame, "items") and all(np.ndim(value) == 0 for _, value in frame.items())


def _cells(title: str, frame: Any) -> _Cells:
    from rlslab.data.tables.arrays import columns_of

    if _is_row(frame):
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
    frame : DataFrame, or a list of them
        From pandas or polars, an Arrow table, or a dict of columns. Its values are copied. A
        pandas index that has a name, or holds dates, counts as a column; "index" if it has none.
        A list, which may hold paths too, has a table for each separate record of one plant.
    y : str
        The column to explain.
    x : str or list of str
        Regressors: columns, or expressions such as "a*b", "lag(y, 7)", "cumsum(amps)" and
        "C(shift)".
    u : str or list of str
        The inputs of an ARX model: columns, or expressions such as "sign(v)".
    na : int
        How many past values of y are regressors.
    nb, nk : int or list of int
        Each input's number of terms, and its delay in rows.
    holdout : float
        The share of rows at the end that is only scored.
    **settings
        The other settings of `data=file`, such as `time`, `resample`, `record` and `missing`.
        `validation` may be a table too, or a list of them.

    Examples
    --------
    >>> from_frame({"u": [0, 1, 0, 1], "y": [0, 0, 2, 1]}, y="y", u="u", na=1).load().names
    ('a1', 'b1', 'const')
    """
    data = table_source(frame, y=y, x=x, u=u, na=na, nb=nb, nk=nk, holdout=holdout, **settings)
    data.load()
    return data
