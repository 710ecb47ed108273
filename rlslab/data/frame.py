"""A DataFrame as measured data, with the settings of `data=file`."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rlslab.data.file import File
from rlslab.data.in_memory import InMemory, content_hash
from rlslab.errors import InputError

if TYPE_CHECKING:
    from rlslab.data.tables.table import Table

TITLE = "DataFrame"
_FOR_FILES = ("path", "sep", "encoding", "header", "skip", "sheet", "variable")

Names = str | Sequence[str]


@dataclass(frozen=True)
class _Columns:
    names: list[str]
    cells: list[Any]

    @cached_property
    def digest(self) -> str:
        return content_hash(zip(self.names, self.cells, strict=True))


class Frame(File, InMemory):
    """A table in memory. It is stored and reported as `data=file`."""

    name = File.name
    file_suffix = ".parquet"
    _columns: _Columns

    def check(self) -> None:
        super().check()
        for key in _FOR_FILES:
            if self.settings[key] != File.declared()[key].default:
                raise InputError(
                    f"data.{key} is for reading a file, not a DataFrame. Leave it out."
                )

    def replace(self, **changes: Any) -> Self:
        changed = super().replace(**changes)
        changed._columns = self._columns
        return changed

    def table(self, wanted: Sequence[str] = ()) -> "Table":
        from rlslab.data.tables.table import Table

        names, cells = self._columns.names, self._columns.cells
        rows, account = len(cells[0]) if cells else 0, [f"{len(names)} columns"]
        return Table(
            TITLE,
            names,
            rows,
            lambda found: [cells[i] for i in found],
            self.read_options(),
            account,
        )

    def fingerprint(self) -> dict[str, str]:
        return {TITLE: self._columns.digest}

    def as_file(self, variants: Sequence[Self]) -> bytes:
        import pyarrow as pa
        import pyarrow.parquet as pq

        from rlslab.data.tables.names import matches

        used = {name for one in variants for name in (*one.regression().sources, *one.time)}
        columns = {}
        for name in sorted(used):
            for index in matches(name, self._columns.names)[:1]:
                cells = self._columns.cells[index]
                # Arrow has no complex numbers, and the reader takes them from text exactly.
                is_complex = isinstance(cells, np.ndarray) and np.iscomplexobj(cells)
                columns[name] = (
                    [str(z).strip("()") for z in cells.tolist()] if is_complex else cells
                )
        content = io.BytesIO()
        pq.write_table(pa.table(columns), content)
        return content.getvalue()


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
) -> Frame:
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

    Examples
    --------
    >>> from_frame({"u": [0, 1, 0, 1], "y": [0, 0, 2, 1]}, y="y", u="u", na=1).load().names
    ('a1', 'b1', 'const')
    """
    from rlslab.data.tables.frames import columns_of

    data = Frame(y=y, x=x, u=u, na=na, nb=nb, nk=nk, holdout=holdout, **settings)
    data._columns = _Columns(*columns_of(frame))
    data.load()
    return data
