"""Telling comments from rows that only begin like one. Files and streams share it."""

import re
from collections.abc import Collection, Sequence

from rlslab.data.tables.cells import CellReader, Kind, is_sheet_error, plain, shown

# Read by Python's re and by Arrow's RE2.
COMMENT = r"^\s*(#|%|//)"

_COMMENT = re.compile(COMMENT)
_MARKER = re.compile(r"^\s*[#%/]+")
_LABEL = re.compile(COMMENT + r"[^\s#%/]+\s*$")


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
