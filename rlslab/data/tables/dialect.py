"""How the lines of a text table split into cells. Files and streams share it."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from rlslab.data.tables import limits
from rlslab.data.tables.cells import CellReader
from rlslab.data.tables.options import ReadOptions
from rlslab.data.tables.outline import Outline, Row, find_outline
from rlslab.data.tables.skipped_lines import is_comment, without_marker
from rlslab.errors import InputError

SPACES = " "
SEPARATOR_NAMES = {";": "semicolons", "\t": "tabs", ",": "commas", "|": "bars", SPACES: "spaces"}

# Read by Python's re and by Arrow's RE2.
TRAILING_COMMENT = r"\s+#(\s.*)?$"

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    sep: str
    outline: Outline
    rows: list[Row]
    """The lines that were searched, split by `sep`."""

    def account(self, first_line: int) -> list[str]:
        separated = f"separated by {SEPARATOR_NAMES.get(self.sep, repr(self.sep))}"
        columns = separated if len(self.outline.names) > 1 else "one column"
        return [columns, *self.outline.account(self.rows, "line", first_line)]

    def refuse_problem(self, title: str, first_line: int) -> None:
        if self.outline.problem:
            raise InputError(
                f"{title}, line {(self.outline.header or 0) + first_line}: {self.outline.problem}. "
                "Fix the header, put quotes around cells that hold the separator, or set "
                "data.sep, data.skip or data.header."
            )


def split(line: str, sep: str) -> list[str]:
    """The cells of one line; none for a blank line."""
    if sep == SPACES:
        line = re.sub(TRAILING_COMMENT, "", line) if "#" in line else line
        line = line.replace("\t", " ").strip(" ")
    if not line.strip(" ") or (sep != "\t" and not line.strip()):
        return []
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=sep, skipinitialspace=True))
        except csv.Error:
            return [line]
    return [cell for cell in line.split(sep) if cell] if sep == SPACES else line.split(sep)


def split_comment(line: str, sep: str) -> list[str]:
    """The cells of a comment, with the marker left on the first."""
    bare = without_marker(line)
    cells = split(bare, sep) or [""]
    marker = line[: len(line) - len(bare.lstrip(" "))]
    return [marker + cells[0], *cells[1:]]


def sniff(lines: Sequence[str], options: ReadOptions, wanted: Sequence[str], title: str) -> Dialect:
    """The separator under which the header has the wanted names and the most numbers make sense."""
    lines, sep = list(lines), options.sep
    if lines and (declared := _DECLARED.fullmatch(lines[0])) and declared[1].isascii():
        lines[0], sep = "", sep or declared[1]
    # Semicolons are always tried: without any, that reads a single column.
    present = [mark for mark in ";\t,|" if mark == ";" or any(mark in line for line in lines)]
    is_spaced = any(re.search(r"\S[ \t]+\S", line) for line in lines)
    separators = [sep] if sep else present + [SPACES] * is_spaced
    reader = CellReader(options)

    def attempt(sep: str, has_comments: bool) -> Dialect:
        rows = [_row(line, sep, has_comments and is_comment(line, sep, reader)) for line in lines]
        if sep != SPACES or len(separators) <= 2:
            limits.check_shape(0, max((len(row.cells) for row in rows), default=0), title)
        return Dialect(sep, find_outline(rows, reader, wanted, options.header, sep == SPACES), rows)

    best = max((attempt(sep, True) for sep in separators), key=_merit)
    if (
        not best.outline.numeric
        and best.outline.found
        and sum(row.is_comment for row in best.rows) > 1
    ):
        # Every row begins with a label such as #1.
        labelled = attempt(best.sep, False)
        if best.sep != SPACES and labelled.outline.numeric and not labelled.outline.problem:
            return labelled
    return best


def _row(line: str, sep: str, is_remark: bool) -> Row:
    return Row(split(without_marker(line) if is_remark else line, sep), line, is_remark)


def _merit(dialect: Dialect) -> tuple[int, bool, float]:
    outline = dialect.outline
    # Spaces also split text cells, and one column also explains "1,5": both need a clear lead.
    handicap = 0.5 if len(outline.names) < 2 else 0.8 if dialect.sep == SPACES else 1.0
    return outline.found, outline.problem is None, outline.digits * handicap
