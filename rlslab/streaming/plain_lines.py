"""Many lines of plain numbers at once. `RowParser` reads all others, and would read these alike."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rlslab.data.tables.cells import CellReader
from rlslab.data.tables.dialect import SEPARATOR_NAMES, SPACES
from rlslab.data.tables.limits import MAX_LINE
from rlslab.data.tables.skipped_lines import COMMENT, SUMMARY_WORDS


class PlainLines:
    """Those of the lines that are ASCII, have every field, and are no heading or comment.

    `marks` has the decimal mark of each column of numbers, or None where it is still unknown.
    """

    def __init__(
        self,
        lines: Sequence[str],
        sep: str,
        width: int,
        marks: dict[int, str | None],
        times: Sequence[int],
        headings: Sequence[str],
    ) -> None:
        self._marks = marks
        text = pa.array([line if line.isascii() else "\0" for line in lines], pa.string())
        is_plain = pc.match_substring_regex(text, _line_pattern(sep, width, marks, times))
        is_special = pc.or_(
            pc.match_substring_regex(text, rf'{COMMENT}|(?i)^[\s,;|"]*({SUMMARY_WORDS})'),
            pc.is_in(text, pa.array(headings, text.type)),
        )
        self.mask = pc.and_not(is_plain, is_special).to_numpy(zero_copy_only=False)
        self.mask &= (pc.binary_length(text).to_numpy() <= MAX_LINE) & (sep in SEPARATOR_NAMES)
        text = text.filter(pa.array(self.mask))
        if sep == SPACES:
            self._cells = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(text))
        else:
            self._cells = pc.split_pattern(text, sep)

    def numbers(self, column: int, reader: CellReader) -> np.ndarray:
        cells = pc.ascii_lower(self._column(column))
        words = pa.array([word for word in reader.missing_words if word.isascii()], cells.type)
        cells = pc.ascii_ltrim(pc.if_else(pc.is_in(cells, words), "nan", cells), "+")
        if self._marks[column] == ",":
            cells = pc.replace_substring(cells, ",", ".")
        values = cells.cast(pa.float64()).to_numpy()
        return np.where(np.isin(values, reader.missing_numbers), np.nan, values)

    def texts(self, columns: Sequence[int]) -> list[str]:
        if not columns:
            return [""] * len(self._cells)
        joined = pc.binary_join_element_wise(*map(self._column, columns), " ")
        return pc.ascii_trim_whitespace(joined).to_pylist()

    def _column(self, column: int) -> pa.Array:
        return pc.ascii_trim_whitespace(pc.list_element(self._cells, column))


def _line_pattern(sep: str, width: int, marks: dict[int, str | None], times: Sequence[int]) -> str:
    is_spaced, between = sep == SPACES, re.escape(sep)
    # Between spaces, a hash can begin a comment.
    text = r'[^\x00- \x7f"#]+' if is_spaced else rf'[^\x00-\x1f\x7f"{between}]*'
    cells = [text if c in times or is_spaced else f'(?:{text}|"{text}")' for c in range(width)]
    for column, mark in marks.items():
        fraction = rf"(?:[{mark}]\d{{0,30}})?" if mark and mark != sep else ""
        number = rf"(?:[-+]?\d{{1,30}}{fraction}(?:[eE][-+]?\d\d?)?|(?i:nan?))"
        cells[column] = number if is_spaced else f" *{number}? *"
    if is_spaced:
        return r"^[ \t]*" + r"[ \t]+".join(cells) + r"[ \t]*$"
    return f"^{between.join(cells)}$"
