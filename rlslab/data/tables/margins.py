"""Rows among or below the data that are no samples: footers, totals and spacers."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rlslab.data.tables.cells import CellReader, Kind, counted, shown
from rlslab.data.tables.layout import VALUES, Layout
from rlslab.data.tables.spacing import check_spacing
from rlslab.data.tables.table import Table
from rlslab.errors import InputError

MAX_FOOTER_ROWS = 100

_SUMMARY = re.compile(
    r"(grand )?(totals?|totale|sum|summe|somme|gesamt|mean|average|avg|mittelwert|moyenne|median"
    r"|min(imum)?|max(imum)?|std|st\.?dev|count|合计|合計):?",
    re.IGNORECASE,
)
_CLOCK_NAME = re.compile(r"^t\b|time|date|stamp|zeit|datum|index|sample|year", re.IGNORECASE)


def find_footer(
    cells_of: Callable[[int], list[str]],
    empty: np.ndarray,
    layout: Layout,
    reader: CellReader,
    place: Callable[[int], str],
) -> tuple[int, list[str]]:
    """How many rows come before the footer and the empty rows at the end, and warnings."""
    filled = np.flatnonzero(~empty)
    warnings: list[str] = []
    for row in filled[::-1][:MAX_FOOTER_ROWS]:
        cells = cells_of(row)
        written = [cell.strip() for cell in cells if cell.strip()]
        kinds = [reader.kind(cell) for cell in written]
        is_summary = has_summary_word(cells) and not has_summary_word(cells_of(filled[0]))
        is_prose = Kind.TEXT in kinds and not any(kind in VALUES for kind in kinds)
        is_narrow = len(written) < len(layout.numeric) or len(cells) != len(layout.names)
        if not is_summary and not (is_prose and is_narrow):
            return row + 1, warnings[::-1]
        if is_summary or any(map(str.isalnum, "".join(written))):
            warnings.append(
                f"{place(row)}: {shown(' '.join(written))} was left out as a "
                f"{'summary' if is_summary else 'footer'}. Mend it if it is a sample."
            )
    return (len(empty) if len(filled) > MAX_FOOTER_ROWS else 0), []


def has_summary_word(cells: list[str]) -> bool:
    first = next((cell.strip() for cell in cells if cell.strip()), "")
    return _SUMMARY.fullmatch(first) is not None


def without_spacers(table: Table, empty: np.ndarray, layout: Layout) -> Table:
    """A row of empty cells is a lost sample, unless a clock or a counter runs on across it."""
    if not empty.any() or not layout.numeric:
        return table
    kept = np.flatnonzero(~empty)
    lines = np.arange(1, table.rows + 1) if table.lines is None else table.lines
    closed = replace(
        table,
        rows=len(kept),
        fetch=lambda indices: [column.take(kept) for column in table.fetch(indices)],
        fetch_numbers=None,
        lines=lines[kept],
        account=[*table.account, counted(int(empty.sum()), "empty row") + " skipped"],
    )
    clocks = [column for column in layout.numeric if _CLOCK_NAME.search(table.names[column])]
    for column in dict.fromkeys([layout.numeric[0], *clocks[:3]]):
        try:
            times = closed.times([table.names[column]]).values
        except InputError:
            continue
        step, complaints = check_spacing(times, "", closed.place)
        if step and not complaints and len(kept) > 3 and not np.isnan(times).any():
            return closed
    return replace(
        table, account=[*table.account, counted(int(empty.sum()), "empty row") + " kept as missing"]
    )
