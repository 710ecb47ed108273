"""A delimited text table. Which lines are data is decided here, for all lines at once."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rlslab.data.tables import dialect as dialects
from rlslab.data.tables import limits
from rlslab.data.tables.cells import CellReader
from rlslab.data.tables.dialect import SPACES, Dialect, split, split_comment
from rlslab.data.tables.encoding import decode
from rlslab.data.tables.names import can_recur_as_data, matches
from rlslab.data.tables.numbers import where
from rlslab.data.tables.options import ReadOptions
from rlslab.data.tables.outline import SAMPLE_ROWS
from rlslab.data.tables.skipped_lines import (
    COMMENT,
    find_footer,
    is_comment,
    looks_like_row,
    settle_empty_rows,
    skipped_row_warning,
)
from rlslab.data.tables.table import Table
from rlslab.data.tables.text_columns import TextColumns
from rlslab.errors import InputError
from rlslab.text import counted

_SAMPLE_CHARACTERS = 300_000
_MAX_PREAMBLE = 100_000
_MAX_CELL_LINES = 100
# Stands for a line that went into a quoted cell above, so that lines keep their numbers.
_JOINED = "\x1e"


def read_text(content: bytes, title: str, options: ReadOptions, wanted: Sequence[str]) -> Table:
    text, encoding = decode(content, options.encoding, wanted, title)
    limits.check_shape(text.count("\n"), 0, title)
    has_quotes = '"' in text
    lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
    del text
    lengths = pc.binary_length(lines).to_numpy()
    limits.check_line(int(lengths.max()), f"{title}, line {lengths.argmax() + 1}")
    skip = min(options.skip, len(lines))
    reader = CellReader(options)
    lines = _join_quoted_lines(lines[skip:], reader) if has_quotes else lines[skip:]
    preamble, dialect = _search(lines, options, wanted, title)
    lines, skip = lines[preamble:], skip + preamble
    dialect.refuse_problem(title, skip + 1)
    outline = dialect.outline

    first_line = skip + outline.start + 1
    body = _Body(
        lines[outline.start :], np.arange(first_line, skip + len(lines) + 1), dialect, title
    )
    if outline.warning:
        body.warnings.append(f"{title}, line {first_line}: {outline.warning}")
    top = 0 if outline.header is None else outline.header + 1
    above = enumerate(dialect.rows[top : outline.start], skip + top + 1)
    comments = [(number, row.text) for number, row in above if row.is_comment]
    body.warn_of_commented_rows(comments + body.drop_remarks(reader), wanted, reader)
    empty = body.drop_footer(reader)
    body.check_widths(empty, has_quotes)
    empty = empty[: len(body.lines)]
    columns = TextColumns(body.lines, dialect.sep, len(outline.names), options, title)
    table = Table(
        title,
        outline.names,
        len(body.lines),
        columns.text,
        options,
        account=[f"{encoding} text", *dialect.account(skip + 1), *body.account],
        warnings=body.warnings,
        lines=body.numbers,
        line_word="line",
        sep=dialect.sep if len(outline.names) > 1 else None,
        sample=[cell for line in body.lines[:200].to_pylist() for cell in _numeric(line, dialect)],
        split_stamp=outline.split_stamp,
        fetch_numbers=columns.numbers_or_text,
    )
    return settle_empty_rows(table, empty, outline) if len(outline.names) > 1 else table


def _search(
    lines: pa.Array, options: ReadOptions, wanted: Sequence[str], title: str
) -> tuple[int, Dialect]:
    """The dialect, and how many lines lie before those that showed it."""

    def sniff_from(start: int) -> Dialect:
        sample = lines[start : start + SAMPLE_ROWS]
        # Fewer lines where they are long, but enough of the long ones to show the table.
        ends = np.cumsum(pc.binary_length(sample).to_numpy())
        affordable = int(np.searchsorted(ends, _SAMPLE_CHARACTERS)) + 8
        return dialects.sniff(sample[:affordable].to_pylist(), options, wanted, title)

    first = sniff_from(0)
    is_found = wanted and matches(wanted[0], first.outline.names) and first.outline.numeric
    if wanted and not is_found and options.header is None:
        # Below a very long preamble, try the last lines that mention y.
        named = where(pc.match_substring(lines[:_MAX_PREAMBLE], wanted[0], ignore_case=True))
        for start in named[named > len(first.rows) // 2][::-1][:3].tolist():
            later = sniff_from(start)
            if later.outline.found and later.outline.numeric and not later.outline.problem:
                return start, later
    return 0, first


def _numeric(line: str, dialect: Dialect) -> list[str]:
    cells = split(line, dialect.sep)
    return [cells[c] for c in dialect.outline.numeric[:100] if c < len(cells)]


def _matching(lines: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(lines, pattern).to_numpy(zero_copy_only=False)


@dataclass
class _Body:
    """The lines below the header, with their numbers in the file."""

    lines: pa.Array
    numbers: np.ndarray
    dialect: Dialect
    title: str
    account: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def _sep_pattern(self) -> str:
        return r"[ \t]" if self.dialect.sep == SPACES else rf"\x{ord(self.dialect.sep):02x}"

    def place(self, row: int) -> str:
        return f"{self.title}, line {self.numbers[row]}"

    def drop_remarks(self, reader: CellReader) -> list[tuple[int, str]]:
        """Leave out comments, blank lines and repeats of the header. Returns the comments."""
        outline, sep = self.dialect.outline, self.dialect.sep
        comment = _matching(self.lines, COMMENT)
        if comment.any() and 0 not in outline.numeric and sep != SPACES:
            # Where the first column is text, a full row may begin with a label such as #7.
            is_full = pc.count_substring(self.lines, sep).to_numpy() >= len(outline.names) - 1
            comment &= ~is_full | _matching(self.lines, COMMENT + r"\s")
        comments = []
        for row in np.flatnonzero(comment):
            line = self.lines[row].as_py()
            comment[row] = is_comment(line, sep, reader)
            if comment[row]:
                comments.append((int(self.numbers[row]), line))
        repeated = self._repeated_headings() & ~comment
        blank = _matching(self.lines, "^ *$" if sep == "\t" else r"^\s*$")
        written = np.flatnonzero(~blank)
        inside = np.zeros(len(blank), bool)
        if len(written):
            inside[written[0] : written[-1]] = True
        # In a single column a blank line is an empty cell, unless the file is double-spaced.
        if len(outline.names) == 1 and (np.diff(written) == 1).any():
            blank &= ~inside
        dropped = {"comment": comment, "repeated header": repeated, "blank line": blank & inside}
        for noun, mask in dropped.items():
            if mask.any():
                self.account.append(f"{counted(int(mask.sum()), noun, thousands='')} skipped")
        keep = ~(comment | repeated | blank)
        keep[where(pc.equal(self.lines, _JOINED))] = False
        self.lines, self.numbers = self.lines.filter(pa.array(keep)), self.numbers[keep]
        if sep == SPACES and pc.any(pc.match_substring(self.lines, "#")).as_py():
            self.lines = pc.replace_substring_regex(self.lines, dialects.TRAILING_COMMENT, "")
        return comments

    def _repeated_headings(self) -> np.ndarray:
        """The header again, and units right below it. Elsewhere the same words are a bad row."""
        outline = self.dialect.outline
        if outline.header is None or can_recur_as_data(outline.names):
            return np.zeros(len(self.lines), bool)
        header, *units = (self.dialect.rows[i].text for i in (outline.header, *outline.units))
        repeated = pc.equal(self.lines, header).to_numpy(zero_copy_only=False)
        if units and repeated.any():
            silent = _matching(self.lines, COMMENT + r"|^\s*$") & ~repeated
            for row in where(pc.is_in(self.lines, pa.array(units, self.lines.type))):
                above = row - 1
                while above > 0 and silent[above] and not repeated[above]:
                    above -= 1
                repeated[row] |= above >= 0 and repeated[above]
        return repeated

    def warn_of_commented_rows(
        self, comments: list[tuple[int, str]], wanted: Sequence[str], reader: CellReader
    ) -> None:
        """Warn of comments, each with the number of its line, that could be samples."""
        outline, sep = self.dialect.outline, self.dialect.sep
        used = {c for name in wanted for c in matches(name, outline.names)} & {*outline.numeric}
        width = len(outline.names)
        row_like = [
            (number, line)
            for number, line in comments
            if looks_like_row(split_comment(line, sep), width, used, reader)
        ]
        if row_like:
            (number, line), count = row_like[0], f" ({counted(len(row_like), 'such line')})"
            self.warnings.append(f"{self.title}, line {number}: {skipped_row_warning(line, count)}")

    def drop_footer(self, reader: CellReader) -> np.ndarray:
        """Returns a mask of the remaining rows whose cells are all empty."""
        empty = _matching(self.lines, rf'^(\s|""|{self._sep_pattern})*$')
        rows, warnings = find_footer(
            lambda row: split(self.lines[row].as_py(), self.dialect.sep),
            empty,
            self.dialect.outline,
            reader,
            self.place,
        )
        self.warnings += warnings
        self.lines, self.numbers = self.lines[:rows], self.numbers[:rows]
        return empty[:rows]

    def check_widths(self, empty: np.ndarray, has_quotes: bool) -> None:
        """Refuse lines whose cells could land in the wrong column."""
        outline, sep = self.dialect.outline, self.dialect.sep
        width, bare = len(outline.names), self.lines
        if has_quotes:
            opening = rf'(^|{self._sep_pattern}) *"'
            bare = pc.replace_substring_regex(bare, opening + r'(?:[^"]|"")*"', r"\1q")
            if (unclosed := _matching(bare, opening)).any():
                place = self.place(int(unclosed.argmax()))
                raise InputError(f"{place}: a quote is opened and never closed. Fix the line.")
        if sep == SPACES:
            widths = filled = pc.count_substring_regex(bare, r"[^ \t]+").to_numpy()
        else:
            widths = filled = pc.count_substring(bare, sep).to_numpy() + 1
            if (widths > width).any():
                filled = pc.count_substring(pc.utf8_rtrim(bare, sep + " "), sep).to_numpy() + 1
        needed = outline.numeric[-1] + 1 if outline.numeric else 0
        short = (widths < needed) & ~empty
        if sep == SPACES and len(short) and short[-1]:
            self.warnings.append(f"{self.place(-1)} is cut short and was left out.")
            self.lines, self.numbers, short[-1] = self.lines[:-1], self.numbers[:-1], False
        faulty = (filled > width) | (short & (sep == SPACES))
        if faulty.any():
            row = int(faulty.argmax())
            remedy = (
                "Between spaces a missing value needs a word, such as NA, and text needs quotes."
                if sep == SPACES
                else "Fix it, put quotes around cells that hold the separator, or set data.sep."
            )
            raise InputError(
                f"{self.place(row)} has {counted(filled[row], 'field')}, but the table has "
                f"{counted(width, 'column')}. {remedy}"
            )
        if short.any():
            self.warnings.append(
                f"{self.place(int(short.argmax()))} has fewer fields than the table has columns "
                f"({counted(int(short.sum()), 'such line')}). The last cells were taken as "
                "missing; check that no separator was lost."
            )


def _join_quoted_lines(lines: pa.Array, reader: CellReader) -> pa.Array:
    """Put each quoted cell that spans lines on one line."""
    unpaired = where(pc.equal(pc.bit_wise_and(pc.count_substring(lines, '"'), 1), 1))
    if len(unpaired) < 2:
        return lines
    texts = lines.to_pylist()
    for first, last in pairwise(unpaired):
        top, bottom = texts[first], texts[last]
        is_remark = all(is_comment(top, mark, reader) for mark in ",;\t|")
        opens = re.search(r'(^|[,;\t|]) ?"([^"]|"")*+$', top) and not is_remark
        closes = re.match(r'([^"]|"")*+"($|[,;\t|])', bottom)
        # Two whole rows, each with a stray quote, must not become one.
        is_row = bottom[:1].isdigit() and any(0 < top.count(m) == bottom.count(m) for m in ",;\t|")
        if opens and closes and not is_row and last - first < _MAX_CELL_LINES:
            texts[first : last + 1] = [
                " ".join(texts[first : last + 1]),
                *[_JOINED] * (last - first),
            ]
    return pa.array(texts, lines.type)
