"""Where the header, the units and the data are, in the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from functools import cache

from rlslab.data.tables.cells import VALUES, CellReader, Kind, is_sheet_error, shown
from rlslab.data.tables.names import folded, is_position, is_small_number, with_positions
from rlslab.data.tables.skipped_lines import header_warning, units_warning
from rlslab.text import counted

SAMPLE_ROWS = 1000
MAX_UNIT_ROWS = 4

_MEASUREMENT = re.compile(r"\d[.,]\d|^\W*\d+ ?[^\W\d]*$|\s\d+$")


@dataclass(frozen=True)
class Row:
    cells: list[str]
    """Empty for a blank line. A comment's cells come without its marker."""
    text: str = ""
    is_comment: bool = False


@dataclass
class Outline:
    """Positions are indices into the rows that were searched."""

    names: list[str]
    start: int
    """The first row of data."""
    numeric: list[int]
    """The columns that hold numbers or time stamps."""
    header: int | None = None
    units: list[int] = field(default_factory=list)
    split_stamp: int | None = None
    found: int = 0
    """How many of the wanted names the header has."""
    digits: int = 0
    """How many digits of the data lie in cells that make sense; more is a better separator."""
    problem: str | None = None
    """Why the header cannot be matched with the columns."""
    warning: str | None = None
    """Why the data may begin at another row."""

    def account(self, rows: Sequence[Row], word: str, first: int) -> list[str]:
        """Phrases for the summary; `first` is the number of the first of `rows`."""
        phrases = [
            "no header" if self.header is None else f"header on {word} {self.header + first}"
        ]
        if self.header is None and self.start:
            phrases.append(f"data from {word} {self.start + first}")
        for unit in self.units:
            units = shown(" ".join(cell.strip() for cell in rows[unit].cells))
            phrases.append(f"units {units} on {word} {unit + first}")
        return phrases


def find_outline(
    rows: Sequence[Row],
    reader: CellReader,
    wanted: Sequence[str],
    header: bool | None,
    is_spaced: bool = False,
) -> Outline:
    """`wanted` are the user's column names, y first; the header is the row that has them."""
    search = _Search(rows, reader, wanted, is_spaced)
    if header is None:
        return search.by_name() or search.by_shape()
    top = next((i for i, row in enumerate(rows) if "".join(row.cells).strip()), 0)
    if header and rows:
        return search.below(top if not rows[top].is_comment else search.named_or_next(top))
    return search.headerless(top)


class _Search:
    def __init__(
        self, rows: Sequence[Row], reader: CellReader, wanted: Sequence[str], is_spaced: bool
    ) -> None:
        self.rows, self.is_spaced = rows, is_spaced
        self.wanted = [folded(name) for name in wanted]
        self.by_position = bool(wanted) and is_position(wanted[0])
        self.may_mean_position = any(map(is_small_number, self.wanted))
        kind = cache(reader.kind)
        self.kinds = [[] if row.is_comment else list(map(kind, row.cells)) for row in rows]
        # A preamble has numbers too, so the later rows say what the table is like.
        counts = {i: sum(k in VALUES for k in kinds) for i, kinds in enumerate(self.kinds)}
        filled = [i for i, count in counts.items() if count]
        later = filled[len(filled) // 2 :]
        widths: Counter[int] = Counter()
        for i in later:
            widths[len(self.kinds[i])] += counts[i]
        self.width = widths.most_common(1)[0][0] if widths else 0
        self.body = [i for i in later if len(self.kinds[i]) == self.width]
        tallies = [Counter(self.kinds[i][c] for i in self.body) for c in range(self.width)]
        self.numeric = [
            c
            for c, n in enumerate(tallies)
            if n[Kind.NUMBER] + n[Kind.STAMP] >= (n[Kind.TEXT] or 1)
        ]
        self.data = [i for i in filled if self._is_data(i)]

    def by_name(self) -> Outline | None:
        """The outline under the row that names y."""
        if not self.wanted:
            return None
        data = set(self.data)
        last = self.data[-1] if self.data else len(self.rows)
        ranks = {}
        for i in range(last):
            if i not in data and self.wanted[0] in folded(self.rows[i].text):
                cells, fits = self._header_cells(i)
                if self.wanted[0] in map(folded, cells) and (not fits or self._names_most(cells)):
                    ranks[i] = (self._found(cells), fits, not self.rows[i].is_comment)
        if not ranks:
            return self._under_numbers()
        best = max(ranks.values())
        tied = [i for i, rank in ranks.items() if rank == best]
        end = next((i for i in self.data if i > tied[0]), len(self.rows))
        outline = self.below(max(i for i in tied if i < end))
        if self.may_mean_position and self.data and self.data[0] < tied[0]:
            outline.warning = header_warning(outline.names)
        return None if outline.problem and self.by_position else outline

    def by_shape(self) -> Outline:
        """The outline around the first run of numbers."""
        start = self.data[0] if self.data else len(self.rows)
        above = [i for i in range(start) if self.rows[i].cells]
        while above and self._may_be_data(above[-1]):
            start = above.pop()
        candidates = []
        written = [i for i in above if "".join(self.rows[i].cells).strip()][-MAX_UNIT_ROWS - 1 :]
        # Only the last paragraph above the data can be their header.
        for i in [i for n, i in enumerate(written) if written[-1] - i == len(written) - 1 - n]:
            cells, fits = self._header_cells(i)
            is_sample = self.rows[i].is_comment and all(
                map(_MEASUREMENT.search, cells[1:] or cells)
            )
            if fits and self._names_most(cells) and not is_sample:
                likeness = max(self._likeness(cell) for cell in cells)
                candidates.append((likeness, not self.rows[i].is_comment, -i))
        if not candidates:
            return self.headerless(start)
        outline = self.below(-max(candidates)[-1])
        outline.start, outline.warning = start, self._first_row_warning(start) or outline.warning
        return outline

    def named_or_next(self, comment: int) -> int:
        """The header, when the first line is a comment: that line, or the first that is none."""
        if not self.wanted or self._found(self._header_cells(comment)[0]):
            return comment
        return next((i for i, kinds in enumerate(self.kinds) if kinds), comment)

    def headerless(self, start: int) -> Outline:
        longest = 0 if self.is_spaced else max((len(self.kinds[i]) for i in self.data), default=0)
        # One line that is too long is a fault; many mean that the others omit empty cells.
        is_usual = sum(len(self.kinds[i]) == longest for i in self.data) > 2
        names = with_positions([], longest if is_usual else self.width)
        return Outline(
            names,
            start,
            self.numeric,
            digits=self._digits(),
            warning=self._first_row_warning(start),
        )

    def below(self, header: int) -> Outline:
        cells, fits = self._header_cells(header)
        names = with_positions(cells, max(len(cells), self.width))
        outline = Outline(names, header + 1, self.numeric, header, digits=self._digits())
        outline.found = self._found(cells)
        if self.is_spaced and len(cells) > len(self.rows[header].cells):
            outline.split_stamp = self._split_stamp()
        if not fits:
            names_count = counted(len(cells), "name")
            outline.problem = (
                f"the header has {names_count}, but rows have {counted(self.width, 'field')}"
            )
        for i in range(header + 1, len(self.rows)):
            if self._is_units(i) and len(outline.units) < MAX_UNIT_ROWS:
                outline.units.append(i)
                outline.start = i + 1
            elif "".join(self.rows[i].cells).strip() and not self.rows[i].is_comment:
                break
        units = [self._numeric_cells(i) for i in outline.units]
        outline.warning = units_warning(self._numeric_cells(header), units)
        return outline

    def _numeric_cells(self, i: int) -> list[str]:
        return [self.rows[i].cells[c].strip() for c in self.numeric if c < len(self.kinds[i])]

    def _numeric_kinds(self, i: int) -> Counter[Kind]:
        return Counter(self.kinds[i][c] for c in self.numeric if c < len(self.kinds[i]))

    def _is_data(self, i: int) -> bool:
        kinds, length = self._numeric_kinds(i), len(self.kinds[i])
        fits = length == self.width if self.is_spaced else length >= min(self.width, 2)
        return fits and not kinds[Kind.TEXT] and kinds[Kind.NUMBER] + kinds[Kind.STAMP] > 0

    def _may_be_data(self, i: int) -> bool:
        """Just above the data: a row of missing values, or one that mixes numbers and text."""
        kinds, cells = self._numeric_kinds(i), self.rows[i].cells
        if len(self.kinds[i]) != self.width or not "".join(cells).strip():
            return False
        if any(map(is_sheet_error, self._numeric_cells(i))):
            return True
        if not kinds[Kind.TEXT]:
            return Kind.TEXT not in self.kinds[i]
        return self.by_position and kinds[Kind.NUMBER] + kinds[Kind.STAMP] > 0

    def _is_units(self, i: int) -> bool:
        cells = self._numeric_cells(i)
        texts = self._numeric_kinds(i)[Kind.TEXT]
        # Among other units, 1 marks a pure number.
        cells = [cell for cell in cells if cell != "1" or texts < 2]
        kinds = self._numeric_kinds(i)
        is_wordy = texts > 0 and not kinds[Kind.STAMP] and not any(map(is_sheet_error, cells))
        return is_wordy and not any(_MEASUREMENT.search(cell) for cell in cells)

    def _first_row_warning(self, start: int) -> str | None:
        if start >= len(self.rows):
            return None
        cells = [cell.strip() for cell in self.rows[start].cells]
        written = [cell for cell in cells if cell]
        counts_up = len(written) > 1 and written == [str(c) for c in range(len(written))]
        later = self.rows[self.body[-1]].cells[-len(written) :] if self.body else [""]
        is_like_header = counts_up and all("." in cell for cell in later)
        if self._numeric_kinds(start)[Kind.TEXT] or is_like_header:
            return (
                f"{shown(' '.join(cells))} was read as data. If it is a header or a title, set "
                "data.header=true or data.skip."
            )
        return None

    def _under_numbers(self) -> Outline | None:
        """The outline under a first row of numbers, such as years, that holds wanted names."""
        first = next((i for i in self.data if len(self.kinds[i]) >= self.width), None)
        if first is None or not (found := self._found(self.rows[first].cells)):
            return None
        has_rival = self.by_shape().header is not None
        if has_rival and (self.may_mean_position or found < len(set(self.wanted))):
            return None
        outline = self.below(first)
        if has_rival or self.may_mean_position:
            outline.warning = header_warning(outline.names)
        return outline

    def _header_cells(self, i: int) -> tuple[list[str], bool]:
        """A row as names, one over each column if that can be done, and whether it can."""
        row = self.rows[i]
        cells = row.cells
        if row.is_comment and cells:
            # A name can begin with a comment's marker, as %RH does.
            whole = row.text.lstrip()[:1] + cells[0]
            cells = [whole, *cells[1:]] if folded(whole) in self.wanted else cells
        if not self.body or len(cells) == self.width:
            return cells, True
        if self.is_spaced:
            for option in self._spaced_headers(row):
                if len(option) == self.width:
                    return option, True
            return cells, False
        used = max(c + 1 for j in self.body for c, v in enumerate(self.rows[j].cells) if v.strip())
        if len(cells) == used - 1 > 0 and self._has_row_names():
            return ["", *cells], True
        return cells, len(cells) >= used

    def _spaced_headers(self, row: Row) -> list[list[str]]:
        """Ways in which a header can have more or fewer words than there are columns."""
        cells, text = row.cells, row.text.strip().lstrip("#%/" if row.is_comment else "").strip()
        options = [re.split(r"\s*\t\s*|  +", text), re.split(r"\s+(?![\s(\[])", text)]
        if cells and cells[0].endswith(":"):
            options.insert(0, cells[1:])
        if (stamp := self._split_stamp()) is not None:
            options.append([*cells[: stamp + 1], "", *cells[stamp + 1 :]])
        if self._has_row_names():
            options.append(["", *cells])
        return options

    def _split_stamp(self) -> int | None:
        kinds = self.kinds[self.body[0]] if self.body else []
        return next((c for c in range(len(kinds)) if kinds[c : c + 2] == [Kind.STAMP] * 2), None)

    def _has_row_names(self) -> bool:
        """R and pandas write a first column of labels, with no name over it."""
        first = [self.rows[i].cells[0].strip() for i in self.body]
        if 0 not in self.numeric or self.rows[self.body[0]].text.startswith('"'):
            return len(set(first)) == len(first)
        if not self.is_spaced or not all(cell.isdecimal() and len(cell) < 12 for cell in first):
            return False
        return list(map(int, first)) == list(range(int(first[0]), int(first[0]) + len(first)))

    def _names_most(self, cells: list[str]) -> bool:
        named = sum(bool(cells[c].strip()) for c in self.numeric if c < len(cells))
        return bool(cells) and 2 * named >= len(self.numeric)

    def _found(self, cells: list[str]) -> int:
        return len(set(self.wanted) & set(map(folded, cells)))

    def _likeness(self, cell: str) -> float:
        ratios = (
            SequenceMatcher(None, name, folded(cell[:80])).ratio() for name in self.wanted[:8]
        )
        return max((ratio for ratio in ratios if ratio >= 0.6), default=0.0)

    def _digits(self) -> int:
        cells = (
            self.rows[i].cells[c]
            for i in self.data
            for c in self.numeric[:50]
            if c < len(self.kinds[i])
        )
        return sum(map(str.isdigit, "".join(cells)))
