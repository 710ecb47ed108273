"""Tables: one description, with its forms as text, HTML and CSV.

`cli/terminal.py` draws the same description on a terminal, and `report/paper.py` writes it as
LaTeX and Markdown.
"""

import csv
import html
import io
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rlslab import text


@dataclass(frozen=True)
class Cell:
    text: str = text.NOTHING
    order: float | None = None
    """What it sorts by, where that is a number."""
    tone: str = ""
    """"best", "bad", or "ratio-N" with N from 0 to 4."""


@dataclass(frozen=True)
class Column:
    title: str
    cells: list[Cell]
    is_text: bool = False
    """Text is set flush left and may be folded, unlike numbers."""
    is_detail: bool = False
    """Left out where there is little room."""
    is_key: bool = False
    """It names the rows, so each part of a table that is split repeats it."""

    @property
    def texts(self) -> list[str]:
        return [self.title, *(cell.text for cell in self.cells)]


def words(title: str, texts: Iterable[str], is_key: bool = False, longest: int = 160) -> Column:
    cells = [Cell(text.shortened(one, longest)) for one in texts]
    return Column(title, cells, is_text=True, is_key=is_key)


def numbers(
    title: str,
    values: Iterable[Any],
    show: Callable[[Any], str] = text.number,
    is_detail: bool = False,
) -> Column:
    """None and NaN stand for a value that does not exist."""
    cells = [Cell() if v is None else Cell(show(v), order_of(v)) for v in values]
    return Column(title, cells, is_detail=is_detail)


def order_of(value: complex) -> float | None:
    return None if math.isnan(value.real) else float(value.real)


@dataclass(frozen=True)
class Table:
    columns: Sequence[Column] = ()
    title: str = ""
    caption: str = ""
    left_out: int = 0
    """How many rows `abridged` has cut."""

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    @property
    def has_headings(self) -> bool:
        return any(column.title for column in self.columns)

    def filled(self) -> Self:
        """Without the columns that have nothing to show."""
        empty = {"", text.NOTHING}
        return replace(self, columns=[c for c in self.columns if set(c.texts[1:]) - empty])

    def without_details(self) -> Self:
        return replace(self, columns=[c for c in self.columns if not c.is_detail])

    def abridged(self, most: int) -> Self:
        """The first rows. Those in trouble often come last, so as many of them are kept too."""
        rows = self.rows
        in_trouble = [i for i, row in enumerate(rows) if any(cell.tone == "bad" for cell in row)]
        kept = sorted({*range(min(most, len(rows))), *in_trouble[:most]})
        columns = [replace(c, cells=[c.cells[i] for i in kept]) for c in self.columns]
        return replace(self, columns=columns, left_out=len(rows) - len(kept))

    def narrowed(self, longest: int = 60) -> Self:
        """For plain text, which cannot fold a long cell."""

        def cut(cell: Cell) -> Cell:
            return replace(cell, text=text.shortened(cell.text, longest))

        columns = [replace(c, cells=list(map(cut, c.cells))) for c in self.columns]
        return replace(self, columns=columns)

    def as_lines(self) -> list[str]:
        padded = []
        for column in self.columns:
            texts = column.texts if self.has_headings else column.texts[1:]
            width = max(map(len, texts), default=0)
            padded.append([t.ljust(width) if column.is_text else t.rjust(width) for t in texts])
        return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]

    def as_html(self, escape: Callable[[str], str] = html.escape, is_sortable: bool = False) -> str:
        """A sortable table is for the report's page, which has the script and the styles."""

        def tag(name: str, content: str, column: Column, cell: Cell) -> str:
            attributes = ' scope="col"' if name == "th" else ""
            look = f"{'text' if column.is_text else ''} {cell.tone}".strip()
            if is_sortable and look:
                attributes += f' class="{look}"'
            if is_sortable and cell.order is not None:
                attributes += f' data-order="{cell.order:.9g}"'.replace("inf", "Infinity")
            return f"<{name}{attributes}>{content}</{name}>"

        heading = '<button type="button">{}</button>' if is_sortable else "{}"
        head = "".join(tag("th", heading.format(escape(c.title)), c, Cell()) for c in self.columns)
        cells = ([tag("td", escape(one.text), c, one) for one in c.cells] for c in self.columns)
        body = "".join(f"<tr>{''.join(row)}</tr>\n" for row in zip(*cells, strict=True))
        start = '<table class="sortable">' if is_sortable else "<table>"
        return f"{start}<thead><tr>{head}</tr></thead>\n<tbody>{body}</tbody></table>"


def listing(rows: Iterable[Sequence[str]], number_at: int | None = None) -> Table:
    """A table without headings, such as of names and their meanings. Its text is never cut."""
    columns = enumerate(zip(*rows, strict=True))
    return Table([Column("", list(map(Cell, texts)), i != number_at) for i, texts in columns])


@dataclass(frozen=True)
class Summary:
    """How an object shows itself at a Python prompt and in a notebook."""

    heading: str
    table: Table = Table()
    closing: str = ""
    warnings: Sequence[str] = ()

    def as_text(self) -> str:
        rows = (f"  {line}" for line in self.table.as_lines())
        return "\n".join([self.heading, *rows, *self._paragraphs()])

    def as_html(self) -> str:
        paragraphs = "".join(f"<p>{html.escape(one)}</p>" for one in self._paragraphs())
        return f"<p><b>{html.escape(self.heading)}</b></p>{self.table.as_html()}{paragraphs}"

    def _paragraphs(self) -> Iterator[str]:
        if self.table.left_out:
            yield f"… and {text.counted(self.table.left_out, 'more row')}"
        if self.closing:
            yield from self.closing.splitlines()
        yield from (f"Warning: {one}" for one in self.warnings)


def by_parameter(prefix: str, values: np.ndarray, names: Sequence[str]) -> dict[str, Any]:
    """Real columns PREFIX.NAME, for values whose last axis is the parameters."""
    parts = {prefix: values.real}
    if np.iscomplexobj(values):
        parts[f"{prefix}_imag"] = values.imag
    return {
        f"{part_name}.{name}": column
        for part_name, part in parts.items()
        for name, column in zip(text.distinct(names), part.T, strict=False)
    }


def curve_columns(curves: Mapping[Any, np.ndarray], names: Sequence[str]) -> dict[str, np.ndarray]:
    """A run's curves as the columns of curves.csv, with `step` first."""
    columns = {}
    for name, values in sorted(curves.items(), key=lambda item: item[0] != "step"):
        if values.dtype.kind == "M":
            columns[name] = np.datetime_as_string(values, unit="auto")
        elif values.ndim == 2:
            columns |= by_parameter(name, values, names)
        else:
            columns[name] = values.real
    return columns


def csv_lines(runs: Sequence[Mapping[str, np.ndarray]], number: str = "%s") -> Iterator[str]:
    """curves.csv, from each run's columns. `number` formats all but those that name the row."""
    header = list(dict.fromkeys(name for columns in runs for name in columns))
    line = io.StringIO()
    csv.writer(line).writerow(map(text.spreadsheet_safe, header))
    yield line.getvalue()
    for columns in runs:
        # One format for the whole row is several times as fast as pandas, cell by cell.
        formats = {name: "%s" if name in ("run", "step", "time") else number for name in columns}
        row = ",".join(formats.get(name, "") for name in header) + "\r\n"
        lists = (columns[name].tolist() for name in header if name in columns)
        yield "".join(row % values for values in zip(*lists, strict=True)).replace("nan", "")
