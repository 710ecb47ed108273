"""A table that has been found in a file, and whose columns are converted when asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rlslab.data.tables.cells import CellReader
from rlslab.data.tables.names import find_column
from rlslab.data.tables.numbers import Notation, NumberColumn, as_text, read_numbers
from rlslab.data.tables.options import ReadOptions
from rlslab.data.tables.times import TimeColumn, read_times
from rlslab.errors import InputError


@dataclass(frozen=True)
class Numbers:
    """Columns by the names that were asked for, and what there is to say of reading them."""

    columns: dict[str, np.ndarray]
    account: list[str]
    warnings: list[str]


@dataclass
class Table:
    title: str
    """The file's name, for messages."""
    names: list[str]
    rows: int
    fetch: Callable[[list[int]], list[Any]]
    """The cells of some columns: each a NumPy array, or an Arrow array of text."""
    options: ReadOptions
    account: list[str]
    """Phrases that say how the file was read."""
    warnings: list[str] = field(default_factory=list)
    lines: np.ndarray | None = None
    """The line or the spreadsheet row of each row, where that is not its own number."""
    line_word: str = "row"
    sep: str | None = None
    sample: Sequence[str] = ()
    """Text cells of the first rows, which can show the decimal mark where a column does not."""
    split_stamp: int | None = None
    """A column of dates whose time of day is in the next column, under the same name."""
    fetch_numbers: Callable[[list[int]], list[Any]] | None = None
    """A faster `fetch` for columns that are wanted as numbers."""
    _numbers: dict[int, NumberColumn] = field(default_factory=dict, init=False)
    _times: dict[tuple[int, ...], TimeColumn] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if not self.rows:
            raise InputError(f"No row of {self.title} is usable: it has no data. Check the file.")

    @property
    def _notation(self) -> Notation:
        return Notation(self.options, self.sep, self.sample)

    def place(self, row: int) -> str:
        number = row + 1 if self.lines is None else self.lines[row]
        return f"{self.title}, {self.line_word} {number}"

    def cell_place(self, index: int) -> Callable[[int], str]:
        return lambda row: f"{self.place(row)}, column '{self.names[index]}'"

    def numbers(self, wanted: Mapping[str, str]) -> Numbers:
        """Read-only columns for the keys, y first; the values name their settings."""
        found = {name: find_column(name, self.names, by, self.title) for name, by in wanted.items()}
        output, *others = found or [""]
        if twins := [name for name in others if found[name] == found[output]]:
            raise InputError(
                f"'{output}' and '{twins[0]}' ({wanted[twins[0]]}) are the same column, so it "
                "would explain itself. For its own past values, set data.na."
            )
        fresh = sorted(set(found.values()) - self._numbers.keys())
        fetch = self.fetch_numbers or self.fetch
        for index, cells in zip(fresh, fetch(fresh) if fresh else [], strict=True):
            self._numbers[index] = read_numbers(cells, self._notation, self.cell_place(index))
            self._numbers[index].values.flags.writeable = False
        read = [self._numbers[index] for index in found.values()]
        return Numbers(
            {name: column.values for name, column in zip(found, read, strict=True)},
            account=sorted({phrase for column in read for phrase in column.account}),
            warnings=[column.warning for column in read if column.warning][:1],
        )

    def labels(self, name: str, setting: str = "data.record", markers: bool = False) -> np.ndarray:
        """A column as text, blank where it is missing. `markers`: obey data.missing's numbers."""
        (cells,) = self.fetch([find_column(name, self.names, setting, self.title)])
        if isinstance(cells, np.ndarray) and cells.dtype.kind != "O":
            cells, codes = np.unique(cells, return_inverse=True)
            spellings = as_text(cells)
        else:
            encoded = as_text(cells).dictionary_encode()
            spellings, codes = encoded.dictionary, encoded.indices.to_numpy()
        reader = CellReader(self.options)
        return np.array([reader.label(cell, markers) for cell in spellings.to_pylist()], object)[
            codes
        ]

    def times(self, wanted: Sequence[str]) -> TimeColumn:
        """Numbers or datetime64, from one column or from a date and a time column."""
        found = [find_column(name, self.names, "data.time", self.title) for name in wanted]
        if found == [self.split_stamp]:
            found.append(found[0] + 1)
        key = tuple(found)
        if key not in self._times:
            place = self.cell_place(found[0])
            self._times[key] = read_times(self.fetch(found), self._notation, place)
            self._times[key].values.flags.writeable = False
        return self._times[key]
