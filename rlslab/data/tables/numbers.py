"""A whole column as numbers, exactly, with its decimal mark decided by evidence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rlslab.data.tables.cells import CellReader, Kind, ambiguous_number, reads_either_way, shown
from rlslab.data.tables.options import ReadOptions
from rlslab.errors import InputError

Place = Callable[[int], str]

_VOTERS = 2000


@dataclass(frozen=True)
class Notation:
    """What the settings and the rest of a table say about how a column is written."""

    options: ReadOptions
    sep: str | None
    sample: Sequence[str]


@dataclass(frozen=True)
class NumberColumn:
    values: np.ndarray
    account: tuple[str, ...] = ()
    warning: str | None = None


def read_numbers(
    cells: Any, notation: Notation, place: Place, markers: bool = True
) -> NumberColumn:
    """Float or complex values, NaN where missing. `markers`: obey data.missing's numbers."""
    reader = CellReader(notation.options)
    if not isinstance(cells, np.ndarray):
        column = _from_text(cells, reader, notation, place)
    elif cells.dtype.kind in "biufc":
        column = NumberColumn(cells.astype(complex if cells.dtype.kind == "c" else float))
    else:
        column = _from_objects(cells, reader, notation, place)
    if markers and reader.missing_numbers:
        missing = np.array(reader.missing_numbers)
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "f":
            with np.errstate(over="ignore"):
                missing = missing.astype(cells.dtype)  # −99.9 is another number in float32
        column.values[np.isin(column.values, missing)] = np.nan
    return column


def as_text(cells: Any) -> pa.Array:
    """Any column as Arrow text without padding; what is missing becomes blank."""
    if isinstance(cells, np.ndarray):
        cells = pa.array([cell_text(cell) for cell in cells], pa.large_string())
    return pc.utf8_trim_whitespace(cells.fill_null(""))


def cell_text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return "" if cell is None else str(cell)


def where(mask: pa.Array) -> np.ndarray:
    return np.flatnonzero(mask.to_numpy(zero_copy_only=False))


def _from_objects(
    cells: np.ndarray, reader: CellReader, notation: Notation, at: Place
) -> NumberColumn:
    """A spreadsheet's column, in which stored numbers and text can alternate."""
    stored = np.fromiter((isinstance(cell, int | float) for cell in cells), bool, len(cells))
    others = np.flatnonzero(~stored)
    text = _from_text(as_text(cells[others]), reader, notation, lambda row: at(others[row]))
    values = np.empty(len(cells), text.values.dtype)
    values[stored], values[others] = cells[stored].astype(float), text.values
    return NumberColumn(values, text.account, text.warning)


def _from_text(
    cells: pa.Array, reader: CellReader, notation: Notation, place: Place
) -> NumberColumn:
    cells = as_text(cells)
    decimal, warning = _decimal_mark(cells, reader, notation, place)
    # Arrow converts the ordinary cells, exactly and at once; the others go one by one.
    pattern = rf"^[-+]?(\d+[{decimal}]?\d*|[{decimal}]\d+)([eE][-+]?\d{{1,4}})?$"
    listed = pc.is_in(cells, pa.array(sorted(reader.missing_words), cells.type))
    ordinary = pc.and_not(pc.match_substring_regex(cells, pattern), listed)
    digits = pc.utf8_ltrim(cells.filter(ordinary), "+")
    if decimal == ",":
        digits = pc.replace_substring(digits, ",", ".")
    odd_rows = where(pc.invert(ordinary))
    odd = cells.take(odd_rows).dictionary_encode()
    spellings, codes = odd.dictionary.to_pylist(), odd.indices.to_numpy()
    parsed = []
    for code, cell in enumerate(spellings):
        parsed.append(reader.number(cell, decimal))
        if parsed[-1] is None:
            row, is_all_text = odd_rows[np.argmax(codes == code)], not len(digits)
            raise _not_a_number(place(row), cell, reader, decimal, is_all_text)
    odd_values = np.array(parsed)
    values = np.empty(len(cells), odd_values.dtype)
    values[where(ordinary)] = digits.cast(pa.float64()).to_numpy()
    values[odd_rows] = odd_values[codes]
    account = ["decimal commas"] * (decimal == ",")
    other = "," if decimal == "." else "."
    if any(other in cell and reader.kind(cell) is Kind.NUMBER for cell in spellings):
        account.append("thousands commas" if other == "," else "thousands points")
    return NumberColumn(values, tuple(account), warning)


def _decimal_mark(
    cells: pa.Array, reader: CellReader, notation: Notation, place: Place
) -> tuple[str, str | None]:
    """The mark, and a warning where it is only likely. The column itself is asked first."""
    if reader.decimal:
        return reader.decimal, None
    marked = where(pc.match_substring_regex(cells, "[.,．，]"))
    ambiguous = pc.match_substring_regex(cells.take(marked), r"^[-+−]?[1-9]\d{0,2}[.,]\d{3}$")
    telling = marked[where(pc.invert(ambiguous))]
    voters = telling[:: len(telling) // _VOTERS + 1]
    if votes := reader.votes(cells.take(voters).to_pylist()):
        return votes.most_common(1)[0][0], None
    unsure = {cells[row].as_py(): row for row in marked[where(ambiguous)][:_VOTERS][::-1]}
    unsure |= {cells[row].as_py(): row for row in voters if reads_either_way(cells[row].as_py())}
    if not unsure:
        return ".", None
    with_comma = [cell for cell in unsure if "," in cell]
    cell = min(with_comma or unsure, key=unsure.__getitem__)
    if not with_comma and notation.sep == ",":
        return ".", None
    if len(elsewhere := reader.votes(notation.sample)) == 1:
        return next(iter(elsewhere)), None
    # Semicolons hint at a country where 1.234 is a whole number, and so does a 987 beside it.
    hints = [notation.sep == ";", pc.any(pc.match_substring_regex(cells, r"^-?\d{2,3}$")).as_py()]
    if with_comma or all(hints):
        raise ambiguous_number(place(unsure[cell]), cell)
    if not any(hints) and not elsewhere:
        return ".", None
    return ".", (
        f"{place(unsure[cell])}: the point in {shown(cell)} was read as a decimal point. "
        "Set data.decimal=comma if it separates thousands, or data.decimal=point to confirm."
    )


def _not_a_number(
    place: str, cell: str, reader: CellReader, decimal: str, is_all_text: bool
) -> InputError:
    kind = reader.kind(cell)
    if kind is Kind.NUMBER:
        mark = "point" if decimal == "." else "comma"
        remedy = f"The rest of the column has a decimal {mark}: fix the cell, or set data.decimal."
    elif kind is Kind.STAMP:
        remedy = "A column of dates or times belongs in data.time."
    else:
        remedy = "Fix the cell, or list it in data.missing if it marks a missing value."
        if reader.decimal and any(mark in cell for mark in ".,"):
            remedy += " Check data.decimal and data.thousands too."
        elif is_all_text:
            remedy += " A column of categories goes into data.x as C(…)."
    return InputError(f"{place}: {shown(cell)} is not a number. {remedy}")
