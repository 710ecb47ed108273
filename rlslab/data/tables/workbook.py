"""A table in a workbook: .xlsx, .xlsm, .xlsb, .xls or .ods."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from rlslab.data.tables import limits
from rlslab.data.tables.cells import CellReader
from rlslab.data.tables.names import can_recur_as_data, folded
from rlslab.data.tables.numbers import cell_text
from rlslab.data.tables.options import ReadOptions
from rlslab.data.tables.outline import SAMPLE_ROWS, Outline, Row, find_outline
from rlslab.data.tables.skipped_lines import find_footer, settle_empty_rows
from rlslab.data.tables.table import Table
from rlslab.errors import InputError, suggest

_SAMPLE_CELLS = 50_000
# Cells that are only formatted end in />, and take no room.
_CELL_REFERENCE = re.compile(rb"""\sr=["']([A-Za-z]{1,7})(\d{1,10})["'](?:[^<>]*[^/<>])?>""")


def check_extent(archive: zipfile.ZipFile, title: str) -> None:
    """Calamine fills the whole rectangle, so two cells far apart could take all the memory."""
    for name in archive.namelist():
        if "worksheets/" not in name or not name.endswith(".xml"):
            continue
        rows, letters, rest = 0, {b""}, b""
        with archive.open(name) as sheet:
            while block := sheet.read(1 << 22):
                references = _CELL_REFERENCE.findall(rest + block)
                letters |= {column.upper() for column, _ in references}
                rows = max([rows, *map(int, {row for _, row in references})])
                rest = block[-256:]
        last = max(letters, key=lambda column: (len(column), column))
        columns = sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1]))
        limits.check_sheet(rows, columns, title)


def read_workbook(content: bytes, title: str, options: ReadOptions, wanted: Sequence[str]) -> Table:
    """The sheet that data.sheet names, or else the first that has the wanted columns."""
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    reader = CellReader(options)
    best: tuple[tuple[int, bool], str, list[list[Any]], list[Row], Outline] | None = None
    sheets = _candidates(book, options.sheet, title)
    for name in sheets:
        grid = book.get_sheet_by_name(name).to_python(skip_empty_area=False)[options.skip :]
        width = len(grid[0]) if grid else 1
        limits.check_shape(len(grid), width, title)
        rows = [_row(cells) for cells in grid[: min(SAMPLE_ROWS, 20 + _SAMPLE_CELLS // width)]]
        outline = find_outline(rows, reader, wanted, options.header)
        merit = (outline.found if outline.numeric else 0, bool(outline.numeric))
        if best is None or merit > best[0]:
            best = merit, name, grid, rows, outline
        if merit == (len(set(map(folded, wanted))), True):
            break
    if best is None:
        raise InputError(f"{title} has no visible sheet of cells. Name one with data.sheet.")
    _, name, grid, rows, outline = best
    of_several = f" (one of {len(sheets)}; see data.sheet)" if len(sheets) > 1 else ""
    account = [f"sheet '{name}'{of_several}", *outline.account(rows, "row", options.skip + 1)]
    return _table(grid, outline, title, options, account)


def _candidates(book: CalamineWorkbook, sheet: str | None, title: str) -> list[str]:
    sheets = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
    names = [entry.name for entry in sheets]
    if sheet is None:
        return [entry.name for entry in sheets if entry.visible == SheetVisibleEnum.Visible]
    if named := [name for name in names if name == sheet or folded(name) == folded(sheet)]:
        return [sheet] if sheet in named else named[:1]
    if sheet.isdecimal() and 1 <= int(sheet) <= len(names):
        return [names[int(sheet) - 1]]
    raise InputError(f"{title} has no sheet '{sheet}' (data.sheet). {suggest(sheet, names)}")


def _row(cells: list[Any]) -> Row:
    texts = [cell_text(cell) for cell in cells]
    return Row(texts, " ".join(texts), is_comment=_is_comment(cells))


def _is_comment(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("# ") and all(cell == "" for cell in cells[1:])


def _table(
    grid: list[list[Any]], outline: Outline, title: str, options: ReadOptions, account: list[str]
) -> Table:
    header = None if outline.header is None else grid[outline.header]
    repeat = None if can_recur_as_data(outline.names) else header
    kept = [
        i for i in range(outline.start, len(grid)) if grid[i] != repeat and not _is_comment(grid[i])
    ]
    lines = np.array(kept, int) + options.skip + 1
    cells = np.empty((len(kept), len(grid[0]) if grid else 0), object)
    if kept:
        cells[:] = [grid[i] for i in kept]
    empty = (cells == "").all(axis=1)
    rows, warnings = find_footer(
        lambda row: [cell_text(cell) for cell in cells[row]],
        empty,
        outline,
        CellReader(options),
        lambda row: f"{title}, row {lines[row]}",
    )
    if outline.warning and rows:
        warnings.insert(0, f"{title}, row {lines[0]}: {outline.warning}")
    # Without a header, c1 is the first column that holds anything.
    blank_columns = int((cells != "").any(axis=0).argmax()) if header is None and rows else 0
    outline.numeric = [column - blank_columns for column in outline.numeric]
    table = Table(
        title,
        outline.names[: len(outline.names) - blank_columns],
        rows,
        lambda indices: [cells[:rows, blank_columns + index] for index in indices],
        options,
        account,
        warnings,
        lines[:rows],
        sample=[cell for cell in cells[:200, :100].flat if isinstance(cell, str)],
    )
    return settle_empty_rows(table, empty[:rows], outline)
