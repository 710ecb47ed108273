"""Rows below the data that are no samples: totals and closing remarks."""

import re
from collections.abc import Callable

import numpy as np

from rlslab.data.tables.cells import CellReader, Kind, shown
from rlslab.data.tables.outline import VALUES, Outline

MAX_FOOTER_ROWS = 100

# Read by Python's re and by Arrow's RE2.
SUMMARY_WORDS = (
    r"(grand )?(totals?|totale|sum|summe|somme|gesamt|mean|average|avg|mittelwert|moyenne|median"
    r"|min(imum)?|max(imum)?|std|st\.?dev|count|合计|合計):?"
)
_SUMMARY = re.compile(SUMMARY_WORDS, re.IGNORECASE)


def find_footer(
    cells_of: Callable[[int], list[str]],
    empty: np.ndarray,
    outline: Outline,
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
