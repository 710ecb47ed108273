"""Reading and writing many rows at once, through Arrow, exactly as one row at a time would be.

It is imported late, so that the first row of a live stream does not wait for Arrow.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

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
    `RowParser` reads all other lines.
    """

    def __init__(
        self,
        lines: Sequence[str],
        sep: str,
        width: int,
        marks: dict[int, str | None],
        texts: Sequence[int],
        headings: Sequence[str],
    ) -> None:
        self._marks = marks
        text = pa.array([line if line.isascii() else "\0" for line in lines], pa.string())
        is_plain = pc.match_substring_regex(text, _line_pattern(sep, width, marks, texts))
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


def _line_pattern(sep: str, width: int, marks: dict[int, str | None], texts: Sequence[int]) -> str:
    is_spaced, between = sep == SPACES, re.escape(sep)
    # Between spaces, a hash can begin a comment.
    text = r'[^\x00- \x7f"#]+' if is_spaced else rf'[^\x00-\x1f\x7f"{between}]*'
    cells = [text if c in texts or is_spaced else f'(?:{text}|"{text}")' for c in range(width)]
    for column, mark in marks.items():
        fraction = rf"(?:[{mark}]\d{{0,30}})?" if mark and mark != sep else ""
        number = rf"(?:[-+]?\d{{1,30}}{fraction}(?:[eE][-+]?\d\d?)?|(?i:nan?))"
        cells[column] = number if is_spaced else f" *{number}? *"
    if is_spaced:
        return r"^[ \t]*" + r"[ \t]+".join(cells) + r"[ \t]*$"
    return f"^{between.join(cells)}$"


def joined_rows(pieces: Sequence[Any], spell: Callable[[Any], str]) -> str:
    """Each piece is a fixed text, a list of texts, or an array. `spell` gets the rare values."""
    columns = [_numerals(p, spell) if isinstance(p, np.ndarray) else p for p in pieces]
    columns = [pa.array(c, pa.string()) if isinstance(c, list) else c for c in columns]
    rows = pc.binary_join_element_wise(*columns, "")
    return pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "")[0].as_py()


def _numerals(values: np.ndarray, spell: Callable[[Any], str]) -> pa.Array:
    """As `repr` spells them, which itself would take most of a stream's time."""
    if values.dtype.kind == "c":
        return pa.array(map(spell, values.tolist()), pa.string())
    text = pa.array(values).cast(pa.string())
    if values.dtype.kind == "i":
        return text

    def replace(mask: np.ndarray, respell: Callable[[pa.Array], pa.Array]) -> pa.Array:
        if not mask.any():
            return text
        chosen = pa.array(mask)
        return pc.replace_with_mask(text, chosen, respell(text.filter(chosen)))

    # Arrow finds the same digits, but writes 0.000012, 1.2e-7, 12 and 1.2e+10.
    size = abs(values)
    for zeros, low, high in ((4, 1e-5, 1e-4), (5, 1e-6, 1e-5)):
        text = replace((size >= low) & (size < high), partial(_with_exponent, zeros))
    text = replace((size >= 1e-9) & (size < 1e-6), lambda t: pc.replace_substring(t, "e-", "e-0"))
    is_rare = ~(size < 1e10) | (np.floor(size) == size)
    return replace(is_rare, lambda _: pa.array(map(spell, values[is_rare].tolist()), pa.string()))


def _with_exponent(zeros: int, text: pa.Array) -> pa.Array:
    """0.000012 as 1.2e-05."""
    sign = pc.if_else(pc.starts_with(text, "-"), "-", "")
    digits = pc.ascii_ltrim(text, "-0.")
    mantissa = pc.ascii_rtrim(pc.binary_replace_slice(digits, 1, 1, "."), ".")
    return pc.binary_join_element_wise(sign, mantissa, f"e-0{zeros + 1}", "")
