"""The lines of a table that are no samples: comments, units, empty rows and footers."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rlslab.data.tables.cells import VALUES, CellReader, Kind, is_sheet_error, plain, shown
from rlslab.data.tables.spacing import check_spacing
from rlslab.errors import InputError
from rlslab.text import counted

if TYPE_CHECKING:
    from rlslab.data.tables.outline import Outline
    from rlslab.data.tables.table import Table

# Read by Python's re and by Arrow's RE2.
COMMENT = r"^\s*(#|%|//)"

_COMMENT = re.compile(COMMENT)
_MARKER = re.compile(r"^\s*[#%/]+")
_LABEL = re.compile(COMMENT + r"[^\s#%/]+\s*$")
_FAULT = re.compile(
    r"\W*(err|fail|fault|bad|invalid|missing|no ?data|time ?out|over(flow|load|range)|ovf)",
    re.IGNORECASE,
)
_CLOCK_NAME = re.compile(r"^t\b|time|date|stamp|zeit|datum|index|sample|year", re.IGNORECASE)
MAX_FOOTER_ROWS = 100

# Read by Python's re and by Arrow's RE2.
SUMMARY_WORDS = (
    r"(grand )?(totals?|totale|sum|summe|somme|gesamt|mean|average|avg|mittelwert|moyenne|median"
    r"|min(imum)?|max(imum)?|std|st\.?dev|count|合计|合計):?"
)
_SUMMARY = re.compile(SUMMARY_WORDS, re.IGNORECASE)


def is_comment(line: str, sep: str, reader: CellReader) -> bool:
    """A first cell that marks a missing value or a spreadsheet's error begins a row instead."""
    if not _COMMENT.match(line):
        return False
    first, found, _ = (" ".join(line.split()) if sep == " " else line.lstrip()).partition(sep)
    if plain(first) in reader.missing_words:
        return False
    # Hashes alone are a cell too narrow for its number only where a separator follows.
    is_rule = not first.strip("# ") and (sep == " " or not found)
    return is_rule or not is_sheet_error(first)


def without_marker(line: str) -> str:
    return _MARKER.sub("", line)


def looks_like_row(
    cells: Sequence[str], width: int, used: Collection[int], reader: CellReader
) -> bool:
    """Could a comment be a sample? Its first cell still has the marker."""
    if len(cells) < width or "".join(cells[width:]).strip():
        return False
    kinds = [reader.kind(cell) for cell in (without_marker(cells[0]), *cells[1:width])]
    # Such as #7 or #ERR: the marker may be a part of the cell.
    is_label = _LABEL.match(cells[0]) is not None
    if any(kinds[c] is Kind.TEXT for c in used if c or not is_label):
        return False
    return Kind.NUMBER in kinds or (is_label and cells[0].isupper())


def skipped_row_warning(line: str, count: str = "") -> str:
    return (
        f"{shown(line)} was skipped as a comment, but looks like a row{count}. The rows on either "
        "side of it count as consecutive. If it is a sample, remove the marker, put the first "
        "cell in quotes, or list that cell in data.missing."
    )


def header_warning(cells: Sequence[str]) -> str:
    return (
        f"the data begin here, and {shown(' '.join(cells))} above was read as the header, since "
        "it holds a name that you gave. If it is a sample, name the columns c1, c2, …; if not, "
        "confirm with data.header=true (and data.skip for lines above it)."
    )


def units_warning(header: Sequence[str], units: Sequence[Sequence[str]]) -> str | None:
    """Each row is given by its cells in the columns of numbers."""
    # A ruler of dashes is no sample.
    worded = [row for row in units if any(map(str.isalnum, "".join(row)))]
    if not worded:
        return None
    first = shown(" ".join(worded[0]))
    if len(worded) > 1:
        return (
            f"the data begin here, and {len(worded)} rows above, from {first} on, were read as "
            "units. If they are bad samples, list their words in data.missing."
        )
    cells = worded[0]
    # With no second column to confirm it, a unit looks just like a spoilt first value.
    is_alone = len(cells) == 1 and re.match(r"[^\W\d]{3}", cells[0])
    if is_alone or list(cells) == list(header) or any(map(_FAULT.match, cells)):
        return (
            f"the data begin here, and {first} above was read as a unit. "
            "If it marks a missing value, list it in data.missing."
        )
    return None


def settle_empty_rows(table: "Table", empty: np.ndarray, outline: "Outline") -> "Table":
    """A row of empty cells is a lost sample, unless a clock or a counter runs on across it."""
    if not empty.any() or not outline.numeric:
        return table
    kept, count = np.flatnonzero(~empty), counted(int(empty.sum()), "empty row", thousands="")
    lines = np.arange(1, table.rows + 1) if table.lines is None else table.lines
    closed = replace(
        table,
        rows=len(kept),
        fetch=lambda indices: [column.take(kept) for column in table.fetch(indices)],
        fetch_numbers=None,
        lines=lines[kept],
        account=[*table.account, f"{count} skipped"],
    )
    clocks = [column for column in outline.numeric if _CLOCK_NAME.search(table.names[column])]
    for column in dict.fromkeys([outline.numeric[0], *clocks[:3]]):
        try:
            times = closed.times([table.names[column]]).values
        except InputError:
            continue
        step, complaints = check_spacing(times, "", closed.place)
        if step and not complaints and len(kept) > 3 and not np.isnan(times).any():
            return closed
    return replace(table, account=[*table.account, f"{count} kept as missing"])


def find_footer(
    cells_of: Callable[[int], list[str]],
    empty: np.ndarray,
    outline: "Outline",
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
        is_narrow = len(written) < len(outline.numeric) or len(cells) != len(outline.names)
        if not is_summary and not (is_prose and is_narrow):
            return row + 1, warnings[::-1]
        if is_summary or any(map(str.isalnum, "".join(written))):
            warnings.append(
                f"{place(row)}: {shown(' '.join(written))} was left out as a "
                f"{'summary' if is_summary else 'footer'}. Fix it if it is a sample."
            )
    return (len(empty) if len(filled) > MAX_FOOTER_ROWS else 0), []


def has_summary_word(cells: list[str]) -> bool:
    first = next((cell.strip() for cell in cells if cell.strip()), "")
    return _SUMMARY.fullmatch(first) is not None
