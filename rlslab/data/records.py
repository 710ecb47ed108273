"""The one reader of measured columns: from one or more tables to rows that go record by record."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rlslab.data.entry_reading import codes_of
from rlslab.data.tables.cells import shown
from rlslab.data.tables.names import matches
from rlslab.data.tables.spacing import RECORD_REMEDY, as_seconds
from rlslab.errors import InputError
from rlslab.models.clock import Clock
from rlslab.models.elapsed import Times
from rlslab.text import listed

if TYPE_CHECKING:
    from rlslab.data.tables.table import Table

Labels = list[tuple[str, np.ndarray]]

# Across a break, the output has jumped if it moves this much further than it does anywhere else.
_JUMP, _JUMP_QUANTILE = 1.5, 0.995
_FEWEST_MOVES, _MOST_SPANS = 20, 20


@dataclass(frozen=True)
class Records:
    """Columns in which each record's rows are together, and the way back to their tables."""

    tables: Sequence["Table"]
    columns: dict[str, np.ndarray]
    source: np.ndarray
    """Where each row came from, counted through all the tables."""
    clock: Clock
    """Its columns are those that the tables have."""
    starts: tuple[int, ...] = ()
    """The rows at which a later record begins."""
    labels: np.ndarray | None = None
    """The text in the column of records, for each of the tables' rows."""
    times: np.ndarray | None = None
    in_seconds: bool = False
    """The times are dates or times of day, and not numbers in a unit of the user's."""
    account: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    follows: bool = False
    """The first record goes on from the rows that a model took before."""
    logged: "Records | None" = None
    """If these rows were resampled: the rows as they were logged."""
    positions: np.ndarray | None = None
    """With `logged`: where each of its rows lies among these, as a fraction; NaN for nowhere."""

    @property
    def rows(self) -> int:
        return len(self.source)

    @property
    def as_logged(self) -> "Records":
        return self.logged or self

    @property
    def plain_times(self) -> Times | None:
        return None if self.times is None else Times(as_seconds(self.times), self.in_seconds)

    @property
    def title(self) -> str:
        return listed([table.title for table in self.tables])

    @cached_property
    def offsets(self) -> np.ndarray:
        """How many rows come before each table and, last, how many there are in all."""
        return np.cumsum([0, *(table.rows for table in self.tables)])

    @property
    def reading(self) -> str:
        """How the tables were read."""
        phrases = dict.fromkeys(phrase for table in self.tables for phrase in table.account)
        return f"{self.title}: {', '.join([*phrases, *self.account])}"

    def place(self, row: int) -> str:
        table = int(self._table_of(self.source[row]))
        return self.tables[table].place(self.source[row] - self.offsets[table])

    def label(self, row: int) -> str | None:
        return None if self.labels is None else self.labels[self.source[row]]

    def row_labels(self, by_time: bool = True) -> Labels:
        """Columns that say which record each row is of, and its time or its row in its table."""
        found, table = Labels(), self._table_of(self.source)
        if len(self.tables) > 1:
            titles = np.array([one.title for one in self.tables], object)
            found.append(("table" if self.clock.record else "record", titles[table]))
        if self.labels is not None:
            found.append((self.clock.record or "", self.labels[self.source]))
        if by_time and self.times is not None:
            return [*found, (self.clock.name, self.times)]
        return [*found, ("row", self.source - self.offsets[table] + 1)]

    def by_table_row(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of these rows to one for each of the tables', in their order."""
        if self.positions is not None:
            below = np.nan_to_num(self.positions).astype(int)
            share, above = self.positions - below, np.minimum(below + 1, self.rows - 1)
            with np.errstate(invalid="ignore"):
                between = (1 - share) * values[below] + share * values[above]
            values = np.where(share == 0, values[below], between)
        return values[np.argsort(self.as_logged.source, kind="stable")]

    def join_warnings(self, y: str) -> list[str]:
        """If the output jumps across blank rows or skipped lines, as where records were joined."""
        is_blank = np.logical_and.reduce([np.isnan(values) for values in self.columns.values()])
        if self.labels is not None or not (is_blank.any() or self._skips_lines.any()):
            return []
        output, breaks = self.columns[y], np.cumsum(is_blank | self._skips_lines)
        record = np.searchsorted(self.starts, np.arange(self.rows), "right")
        present = np.flatnonzero(~np.isnan(output))
        before, after = present[:-1], present[1:]
        crosses = (breaks[after] > breaks[before]) & (record[after] == record[before])
        jumps = []
        for span in np.unique((after - before)[crosses])[:_MOST_SPANS]:
            moves = abs(output[span:] - output[:-span])
            is_unbroken = (breaks + record)[span:] == (breaks + record)[:-span]
            ordinary = moves[is_unbroken & ~np.isnan(moves)]
            if len(ordinary) >= _FEWEST_MOVES:
                rows = before[crosses & (after - before == span)]
                limit = _JUMP * np.quantile(ordinary, _JUMP_QUANTILE, method="higher")
                jumps += [(row + span, row) for row in rows[moves[rows] > limit]]
        if not jumps:
            return []
        row, last = min(jumps)
        others = f", and likewise in {len(jumps) - 1} more" if len(jumps) > 1 else ""
        return [
            f"{self.place(row)}: '{y}' jumps from {output[last]:.4g} to {output[row]:.4g} across "
            f"a blank or skipped row{others}. {RECORD_REMEDY}"
        ]

    @cached_property
    def _skips_lines(self) -> np.ndarray:
        """A mask of the rows that come after a blank line, a comment or a repeated header."""
        lines = [np.arange(t.rows) if t.lines is None else t.lines for t in self.tables]
        skips = _joined([np.diff(own, prepend=own[0]) > 1 for own in lines])
        return skips[self.source]

    def _table_of(self, source: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.offsets, source, "right") - 1


def read_records(
    tables: Sequence["Table"],
    wanted: Mapping[str, str],
    clock: Clock,
    optional: Collection[str] = (),
    rows: slice = slice(None),
    trims: bool = False,
    levels: Mapping[str, Sequence[str]] | None = None,
) -> Records:
    """The `wanted` columns, y first, each with the setting that names it, and those of the clock.

    A table may lack the `optional` ones. `rows` counts through all the tables, and `trims` leaves
    out the rows without any value at the end of each. A column that has `levels` holds text, and
    each cell is read as its place among them.
    """

    def is_read(name: str, table: "Table") -> bool:
        return name not in optional or bool(matches(name, table.names))

    parts, account, warnings = [], set[str](), list[str]()
    table_of = np.repeat(np.arange(len(tables)), [table.rows for table in tables])
    source, levels, first = np.arange(len(table_of))[rows], levels or {}, 0
    for table in tables:
        own = {name: setting for name, setting in wanted.items() if is_read(name, table)}
        numbers = table.numbers({name: by for name, by in own.items() if name not in levels})
        low, high = np.searchsorted(source, [first, first + table.rows])
        used, first = source[low:high] - first, first + table.rows
        codes = {name: codes_of(table, name, levels[name], used) for name in own if name in levels}
        parts.append(numbers.columns | codes)
        account.update(numbers.account)
        warnings += [*table.warnings, *numbers.warnings]
    columns = {
        name: _joined(
            [
                p.get(name, np.broadcast_to(np.nan, t.rows))
                for p, t in zip(parts, tables, strict=True)
            ]
        )
        for name in wanted
        if any(name in part for part in parts)
    }
    has_value = np.zeros(len(table_of), bool)
    for values in columns.values():
        has_value |= ~np.isnan(values)
    if trims:
        ends = np.zeros(len(tables), int)
        np.maximum.at(ends, table_of[has_value], np.flatnonzero(has_value))
        source = source[(source <= ends[table_of[source]]) | (source == source[0])]
    found = Records(tables, columns, source, clock, account=sorted(account), warnings=warnings)
    record_of = table_of[source]
    if clock.record and any(is_read(clock.record, table) for table in tables):
        labels = [
            table.labels(clock.record)
            if is_read(clock.record, table)
            else np.full(table.rows, None)
            for table in tables
        ]
        found = replace(found, labels=_joined(labels))
        found, record_of = _grouped(found, record_of, has_value[source])
    else:
        found = replace(found, clock=clock._replace(record=None))
    is_whole = len(source) == len(table_of) and found.labels is None
    chosen = slice(None) if is_whole else found.source
    starts = tuple((np.flatnonzero(np.diff(record_of)) + 1).tolist())
    found = replace(
        found,
        columns={name: values[chosen] for name, values in columns.items()},
        starts=starts,
        account=[*found.account, f"{len(starts) + 1} records"] if starts else found.account,
    )
    return _with_times(found, chosen, is_optional=any(name in optional for name in clock.columns))


def _grouped(
    records: Records, table_of: np.ndarray, has_value: np.ndarray
) -> tuple[Records, np.ndarray]:
    """With the source in the order of the records' first rows, and the record of each row."""
    import pandas as pd

    assert records.labels is not None
    own = records.labels[records.source]
    if (is_lost := (own == "") & has_value).any():
        raise InputError(
            f"{records.place(int(is_lost.argmax()))}: column '{records.clock.record}' "
            "(data.record) has no label, so the row belongs to no record. Give every row the "
            "label of its record."
        )
    # A wholly blank row is a lost sample of the record above it.
    rows = pd.Series(np.arange(len(own))).where(own != "").groupby(table_of).ffill()
    rows = rows.groupby(table_of).bfill().fillna(pd.Series(np.arange(len(own))))
    labels = records.labels.copy()
    labels[records.source] = own = own[rows.to_numpy(int)]
    record_of = pd.factorize(pd.factorize(own)[0] * len(records.tables) + table_of)[0]
    order = np.argsort(record_of, kind="stable")
    sizes, warnings = np.bincount(record_of), [*records.warnings]
    if 0 < np.count_nonzero(sizes == 1) <= np.count_nonzero(sizes > 2):
        row = int((sizes[record_of] == 1).argmax())
        warnings.append(
            f"{records.place(row)}: no other row has the label {shown(own[row])} in column "
            f"'{records.clock.record}', so it is a record by itself. Check its spelling."
        )
    grouped = replace(records, source=records.source[order], labels=labels, warnings=warnings)
    return grouped, record_of[order]


def _with_times(records: Records, chosen: slice | np.ndarray, is_optional: bool) -> Records:
    tables, names = records.tables, records.clock.columns
    untimed = replace(records, clock=records.clock._replace(columns=()))
    has_any = any(all(matches(name, table.names) for name in names) for table in tables)
    if not names or (is_optional and not has_any):
        return untimed
    try:
        read = [table.times(names) for table in tables]
        are_dates = [column.values.dtype.kind == "M" for column in read]
        if any(are_dates) and not all(are_dates):
            dated, numbered = (tables[are_dates.index(kind)].title for kind in (True, False))
            raise InputError(
                f"'{records.clock.name}' (data.time) holds dates in {dated}, but not in "
                f"{numbered}. Write the times of all the records alike."
            )
    except InputError:
        if is_optional and not records.clock.resamples:
            # The times would only have been checked.
            return untimed
        raise
    return replace(
        records,
        times=_joined([column.values for column in read])[chosen],
        in_seconds=all(column.in_seconds for column in read),
        warnings=[*records.warnings, *(column.warning for column in read if column.warning)],
    )


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """A single table's column is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
