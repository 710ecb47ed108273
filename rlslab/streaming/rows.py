"""From lines to rows of numbers: the header is found first, then each line stands alone."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, takewhile

import numpy as np

from rlslab.data.entry_reading import expressions_in, possible_columns, resolved
from rlslab.data.file import File
from rlslab.data.tables.cells import CellReader, Kind, ambiguous_number, reads_either_way, shown
from rlslab.data.tables.dialect import SPACES, Dialect, sniff, split, split_comment
from rlslab.data.tables.limits import MAX_LINE, check_line
from rlslab.data.tables.names import can_recur_as_data, find_column, matches
from rlslab.data.tables.outline import SAMPLE_ROWS
from rlslab.data.tables.skipped_lines import (
    COMMENT,
    has_summary_word,
    is_comment,
    looks_like_row,
    skipped_row_warning,
)
from rlslab.errors import InputError
from rlslab.models.clock import Clock
from rlslab.models.entries import category_in, unseen_level
from rlslab.models.structure import Structure
from rlslab.streaming.output import Messages
from rlslab.text import counted

TITLE = "The input"
# How many rows of numbers may pass, as a preamble, before a column is called missing.
_PATIENCE = 20
_BULK_LINES = 200


@dataclass
class TableForm:
    """How the lines are written. It is saved, for input that resumes without a header."""

    sep: str
    names: list[str]
    headings: list[str]
    """The lines of the header and the units, which are skipped when they come again."""
    needed: int
    """How many fields a whole row has at least."""
    has_text_first: bool = False
    split_stamp: int | None = None
    decimals: dict[str, str] = field(default_factory=dict)
    """The decimal mark of each column that has shown it."""


@dataclass(frozen=True)
class InputRows:
    lines: list[int]
    values: np.ndarray
    """A column for each of the model's columns."""
    times: list[str]
    faults: list[str | None]
    labels: list[str]
    """The record of each row; blank without one."""

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, part: slice) -> "InputRows":
        return InputRows(*(series[part] for series in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence["InputRows"]) -> "InputRows":
        return cls(
            list(chain.from_iterable(part.lines for part in parts)),
            np.concatenate([part.values for part in parts]),
            list(chain.from_iterable(part.times for part in parts)),
            list(chain.from_iterable(part.faults for part in parts)),
            list(chain.from_iterable(part.labels for part in parts)),
        )


class _BadRow(Exception):
    pass


class RowParser:
    def __init__(
        self,
        data: File,
        form: TableForm | None,
        messages: Messages,
        clock: Clock,
        saved: Structure | None = None,
    ) -> None:
        """The input may lack the columns of the `clock`, unless `data` names them.

        Without a `saved` structure, the header tells which entries are expressions.
        """
        self.form, self._clock = form, clock
        self._options, self._messages = data.read_options(), messages
        self._reader = CellReader(self._options)
        self._unsettled = None if saved else data.structure()
        self._use(saved or data.structure())
        self._named = dict.fromkeys(data.time, "data.time")
        self._named |= {data.record: "data.record"} if data.record else {}
        self.wanted = [
            *(self._sources if saved else possible_columns(self.structure)),
            *self._named,
        ]
        self._line = 0
        self._waiting: list[str] | None = []
        """The lines so far, until it is clear where the data begin."""
        self._columns: list[int] = []
        self._time_columns: list[int] = []
        self._record_columns: list[int] = []
        self._has_summary_labels: bool | None = None
        self._is_below_header = False

    def _use(self, structure: Structure) -> None:
        self.structure, self._sources = structure, structure.sources
        self._levels = structure.entries.text_levels
        self._numeric = [name for name in self._sources if name not in self._levels]

    def _settle(self, names: Sequence[str]) -> None:
        if self._unsettled is None:
            return
        expressions = expressions_in(self._unsettled, names)
        if entry := next((k for k, one in expressions.items() if category_in(one)), None):
            raise InputError(
                f"{entry} needs all its categories beforehand, which a stream has yet to see. Fit "
                "a file that has them with model=FILE, then continue from it with state=FILE."
            )
        self._use(resolved(self._unsettled, expressions, {}) if expressions else self._unsettled)

    def feed(self, lines: Sequence[str]) -> Iterator[InputRows]:
        """The rows that these lines complete."""
        for i, line in enumerate(lines):
            # The first rows settle the header, and mostly the decimal marks too.
            is_settled = self._has_summary_labels is not None
            if self.form and is_settled and len(lines) - i >= _BULK_LINES:
                yield from self._feed_in_bulk(lines[i:], self.form)
                return
            yield from self._feed_line(line)

    def _feed_in_bulk(self, lines: Sequence[str], form: TableForm) -> Iterator[InputRows]:
        from rlslab.streaming.bulk import PlainLines

        places = dict(zip(self._sources, self._columns, strict=True))
        marks = {
            places[name]: self._known_mark(name, form) or ("." if form.sep == "," else None)
            for name in self._numeric
        }
        texts = [*self._time_columns, *self._record_columns, *map(places.__getitem__, self._levels)]
        plain = PlainLines(lines, form.sep, len(form.names), marks, texts, form.headings)
        numbers = (self._line + 1 + np.flatnonzero(plain.mask)).tolist()
        columns = {name: plain.numbers(places[name], self._reader) for name in self._numeric}
        faults: list[str | None] = [None] * len(numbers)
        for name in (name for name in places if name in self._levels):
            columns[name] = np.full(len(numbers), np.nan)
            for i, cell in enumerate(plain.texts([places[name]])):
                try:
                    columns[name][i] = self._code(name, cell)
                except _BadRow as error:
                    faults[i] = faults[i] or str(error)
        values = np.column_stack([columns[name] for name in places])
        times, cells = plain.texts(self._time_columns), plain.texts(self._record_columns)
        rows = self._labelled(InputRows(numbers, values, times, faults, cells))
        done = 0
        for others, i in enumerate([*np.flatnonzero(~plain.mask).tolist(), len(lines)]):
            if run := rows[done : i - others]:
                done, self._line, self._is_below_header = i - others, run.lines[-1], False
                yield run
            if i < len(lines):
                yield from self._feed_line(lines[i])

    def _labelled(self, rows: InputRows) -> InputRows:
        """With labels in place of their cells. A row that has values needs one."""
        if not self._record_columns:
            return rows
        known = {cell: self._reader.label(cell) for cell in set(rows.labels)}
        labels, faults = [known[cell] for cell in rows.labels], [*rows.faults]
        for i, label in enumerate(labels) if "" in known.values() else ():
            if not label and not np.isnan(rows.values[i]).all():
                faults[i] = f"column '{self._clock.record}' has no label of a record"
        return replace(rows, labels=labels, faults=faults)

    def _code(self, name: str, cell: str) -> float:
        """The place of a cell among the levels of its category."""
        label, levels = self._reader.label(cell, markers=True), self._levels[name]
        if label and label not in levels:
            raise _BadRow(unseen_level(0, shown(label), name, levels).problem)
        return float(levels.index(label)) if label else math.nan

    def _known_mark(self, name: str, form: TableForm) -> str | None:
        return self._reader.decimal or form.decimals.get(name)

    def _feed_line(self, line: str) -> Iterator[InputRows]:
        """The rows that this line completes: one at most, once the data have begun."""
        self._line += 1
        if self._waiting is None:
            yield from self._parse(line, self._line)
        elif self._line > self._options.skip or (self.form and self._is_resumed_by(line)):
            check_line(len(line), f"{TITLE}, line {self._line}")
            self._waiting.append(line)
            yield from self._begin(is_last=len(self._waiting) >= SAMPLE_ROWS)

    def finish(self) -> Iterator[InputRows]:
        if self._waiting and any(line.strip() for line in self._waiting):
            yield from self._begin(is_last=True)

    def _begin(self, is_last: bool) -> Iterator[InputRows]:
        lines = self._waiting or []
        if not is_last and not self._may_be_row(lines[-1]):
            return
        first = self._line - len(lines) + 1
        # A first line that is a row of the saved form leaves nothing to find.
        if self.form and len(lines) == 1 and self._is_resumed_by(lines[0]):
            top = start = 0
        else:
            found = self._adopt(sniff(lines, self._options, self.wanted, TITLE), first, is_last)
            if found is None:
                return
            top, start = found
        names = self.form.names if self.form else []
        self._columns = [find_column(n, names, by, TITLE) for n, by in self._sources.items()]
        self._time_columns = self._found(self._clock.columns, names)
        self._record_columns = self._found([*filter(None, [self._clock.record])], names)
        if self.form and self._time_columns == [self.form.split_stamp]:
            self._time_columns.append(self._time_columns[0] + 1)
        self._waiting = None
        for number, line in enumerate(lines[top:start], first + top):
            if self.form and is_comment(line, self.form.sep, self._reader):
                self._warn_of_commented_row(line, self.form, number)
        for number, line in enumerate(lines[start:], first + start):
            yield from self._parse(line, number)

    def _found(self, wanted: Sequence[str], names: list[str]) -> list[int]:
        if all(name in self._named or len(matches(name, names)) == 1 for name in wanted):
            return [find_column(name, names, self._named.get(name, ""), TITLE) for name in wanted]
        return []

    def _may_be_row(self, line: str) -> bool:
        """Titles and names are not worth a search; a line with a digit or a gap is."""
        marks = self._options.sep or ";\t,| "
        if all(is_comment(line, mark, self._reader) for mark in marks):
            return False
        cells = [cell for mark in marks for cell in split(line, mark)]
        is_missing = any(self._reader.kind(cell) is Kind.MISSING for cell in cells)
        return is_missing or any(map(str.isdigit, line))

    def _is_resumed_by(self, line: str) -> bool:
        if self.form is None or is_comment(line, self.form.sep, self._reader):
            return False
        cells = split(line, self.form.sep)
        # Names that are numbers would pass for a row, in any order.
        if line in self.form.headings or sorted(map(str.strip, cells)) == sorted(self.form.names):
            return False
        used = [i for name in self._numeric for i in matches(name, self.form.names)]
        if not self.form.needed <= len(cells) <= len(self.form.names) or max(used) >= len(cells):
            return False
        return all(self._reader.kind(cells[i]) is not Kind.TEXT for i in used)

    def _adopt(self, dialect: Dialect, first: int, is_last: bool) -> tuple[int, int] | None:
        """Take the lines' form. Returns where the header ends and rows start; None to see more."""
        outline, rows = dialect.outline, dialect.rows
        if self.form and not outline.found and (is_last or self._is_resumed_by(rows[-1].text)):
            # Words above rows of the saved form are bad rows, unless they are another header.
            if outline.header is None or len(set(outline.names)) < len(outline.names):
                return 0, 0
            is_last = True
        # These lines may still be a preamble, which has none of the columns.
        with suppress(InputError):
            self._settle(outline.names)
        if not is_last and not self._is_settled(dialect):
            return None
        dialect.refuse_problem(TITLE, first)
        find_column(self.structure.y, outline.names, "data.y", TITLE)
        self._settle(outline.names)
        for name in (*self._sources, *self._named):
            find_column(name, outline.names, (self._named | self._sources)[name], TITLE)
        headings = [] if outline.header is None else [outline.header, *outline.units]
        self.form = TableForm(
            dialect.sep,
            outline.names,
            [rows[i].text for i in headings],
            needed=outline.numeric[-1] + 1 if outline.numeric else 0,
            has_text_first=bool(outline.numeric) and 0 not in outline.numeric,
            split_stamp=outline.split_stamp,
            decimals=self.form.decimals if self.form and self.form.sep == dialect.sep else {},
        )
        self._messages.tell_at(first, f"Reading rows: {', '.join(dialect.account(first))}.")
        if outline.warning:
            self._messages.warn_at(first, f"line {first + outline.start}: {outline.warning}")
        return 0 if outline.header is None else outline.header + 1, outline.start

    def _is_settled(self, dialect: Dialect) -> bool:
        """Have the data begun, be it with the wanted columns or without them?"""
        outline, rows = dialect.outline, dialect.rows
        data = [row for row in rows[outline.start :] if row.cells and not row.is_comment]
        kinds = [[self._reader.kind(cell) for cell in row.cells] for row in data[-_PATIENCE:]]
        if not kinds:
            return False
        alike = takewhile(
            lambda row: len(row) == len(kinds[-1]) and Kind.NUMBER in row, kinds[::-1]
        )
        run, has_words = len(list(alike)), Kind.TEXT in kinds[-1]
        opens_input = outline.header == 0 and bool(outline.numeric) and not outline.problem
        needed = (*self._sources, *self._named)
        if outline.problem or not all(matches(name, outline.names) for name in needed):
            return run >= _PATIENCE or (opens_input and len(outline.numeric) > 1)
        used = [i for name in self._numeric for i in matches(name, outline.names)]
        is_clean = all(i < len(kinds[-1]) and kinds[-1][i] is not Kind.TEXT for i in used)
        if outline.found:
            return is_clean or opens_input or run >= _PATIENCE
        # Without names to go by, words between spaces may still be a preamble.
        is_odd = dialect.sep == SPACES and (has_words or len(kinds[-1]) != len(outline.names))
        return (is_clean and not is_odd) or run >= _PATIENCE

    def _parse(self, line: str, number: int) -> Iterator[InputRows]:
        form = self.form
        if form is None or self._repeats_heading(line, form):
            return
        cells = split(line, form.sep) if len(line) <= MAX_LINE else [line]
        if not cells and len(form.names) > 1:
            return
        if is_comment(line, form.sep, self._reader):
            is_full = form.has_text_first and len(cells) == len(form.names)
            if not is_full or re.match(COMMENT + r"\s", line):
                self._warn_of_commented_row(line, form, number)
                return
        self._is_below_header = False
        time, label = (
            " ".join(cells[i].strip() for i in columns if i < len(cells))
            for columns in (self._time_columns, self._record_columns)
        )
        try:
            self._check_width(line, cells or [""], form, number)
            values, time, fault = self._values(cells or [""], form, number), time.strip(), None
        except _BadRow as error:
            time, label = (time, label) if len(cells) == len(form.names) else ("", "")
            values, fault = [math.nan] * len(self._columns), str(error)
        yield self._labelled(InputRows([number], np.array([values]), [time], [fault], [label]))

    def _repeats_heading(self, line: str, form: TableForm) -> bool:
        """The header again, or units right below it. Elsewhere the same words are a bad row."""
        if line not in form.headings or can_recur_as_data(form.names):
            return False
        self._is_below_header |= line == form.headings[0]
        return self._is_below_header

    def _warn_of_commented_row(self, line: str, form: TableForm, number: int) -> None:
        cells = split_comment(line[:MAX_LINE], form.sep)
        places = zip(self._sources, self._columns, strict=True)
        numeric = [column for name, column in places if name in self._numeric]
        if looks_like_row(cells, len(form.names), numeric, self._reader):
            self._messages.warn_at(number, f"line {number}: {skipped_row_warning(line)}")

    def _check_width(self, line: str, cells: list[str], form: TableForm, number: int) -> None:
        width = len(form.names)
        if len(cells[0]) > MAX_LINE:
            raise _BadRow(f"it is longer than {MAX_LINE} characters")
        if len(cells) == width:
            return
        problem = f"{shown(form.sep.join(cells))} has {counted(len(cells), 'field')}, not {width}"
        is_cut = len(cells) < max(max(self._columns) + 1, form.needed * (form.sep == SPACES))
        # A line break in a quoted cell leaves the rest of its row in the wrong columns.
        is_rest = len(cells) < width and line.count('"') % 2 and '"' in cells[0]
        if is_cut or is_rest or "".join(cells[width:]).strip():
            raise _BadRow(problem)
        if len(cells) < form.needed:
            self._messages.warn_at(
                number,
                f"line {number}: {problem}. The last cells of such lines are taken as "
                "missing; check that no separator was lost.",
                once="short",
            )

    def _values(self, cells: list[str], form: TableForm, number: int) -> list[float]:
        if self._has_summary_labels is None:
            self._has_summary_labels = has_summary_word(cells)
        if not self._has_summary_labels and has_summary_word(cells):
            raise _BadRow(f"{shown(form.sep.join(cells))} looks like a summary, not data")
        values = []
        for name, index in zip(self._sources, self._columns, strict=True):
            if name in self._levels:
                values.append(self._code(name, cells[index]))
                continue
            mark = self._known_mark(name, form)
            mark = mark or self._decimal_mark(name, cells, index, form, number)
            value = self._reader.number(cells[index], mark)
            if not isinstance(value, float):
                kind = "a number" if value is None else "real"
                raise _BadRow(f"{shown(cells[index])} in column '{name}' is not {kind}")
            values.append(math.nan if value in self._reader.missing_numbers else value)
        return values

    def _decimal_mark(
        self, name: str, cells: list[str], index: int, form: TableForm, number: int
    ) -> str:
        """A stream cannot look ahead: this cell, its row and the rows before must tell."""
        cell = cells[index]
        if form.sep == "," and "," not in cell:
            return "."
        if own := self._reader.votes([cell]):
            return form.decimals.setdefault(name, next(iter(own)))
        if not reads_either_way(cell):
            return "."
        others = {*self._reader.votes(cells), *form.decimals.values()}
        if len(others) == 1:
            return others.pop()
        if "," in cell or others:
            raise ambiguous_number(f"{TITLE}, line {number}, column '{name}'", cell)
        if form.sep == ";":
            self._messages.warn_at(
                number,
                f"line {number}: the point in {shown(cell)} is read as a decimal point. "
                "Set data.decimal=comma if it separates thousands.",
            )
        return form.decimals.setdefault(name, ".")
