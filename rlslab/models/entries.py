"""Entries of `x` and `u` that are expressions. Each becomes a column, named as it is written."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from rlslab.errors import InputError
from rlslab.expressions import Call, Expression, Name, Node, Number, walk
from rlslab.text import listed

Columns = Mapping[str, np.ndarray]
Levels = Sequence[str] | Sequence[float]
"""Of a category. A column of text is read as the place of each cell among them."""


@dataclass(frozen=True, order=True)
class EntryFault:
    """The first row in which an entry has no value, though its columns have."""

    row: int
    problem: str
    remedy: str


@dataclass(frozen=True)
class Entries:
    y: str
    expressions: Mapping[str, Expression]
    levels: Mapping[str, Levels]
    """By the column of each `C(…)`."""

    def __post_init__(self) -> None:
        for entry, expression in self.expressions.items():
            if 0 in delays_of(expression.tree, self.y):
                raise InputError(
                    f"'{entry}' uses the present value of '{self.y}', which is data.y, so it would "
                    f"explain itself. Use its past values, as in lag({self.y}, 1)."
                )

    @cached_property
    def categories(self) -> dict[str, str]:
        """The column of each entry that is `C(…)`."""
        found = {entry: category_in(one) for entry, one in self.expressions.items()}
        return {entry: column for entry, column in found.items() if column}

    @cached_property
    def text_levels(self) -> dict[str, list[str]]:
        """Those of the columns that hold text."""
        used = {name: self.levels[name] for name in self.categories.values()}
        return {name: [*map(str, own)] for name, own in used.items() if isinstance(own[0], str)}

    @cached_property
    def fed_back(self) -> tuple[str, ...]:
        """Those that use past outputs."""
        return tuple(entry for entry, one in self.expressions.items() if self.y in one.names)

    @cached_property
    def sums(self) -> dict[Call, str]:
        """Each running sum, with the name of the column that holds its total even in a gap."""
        return {
            node: f"the total of {entry[slice(*node.place)]}"
            for entry, expression in self.expressions.items()
            for node in walk(expression.tree)
            if isinstance(node, Call) and node.function == "cumsum"
        }

    @property
    def summed_columns(self) -> list[str]:
        nodes = (node for call in self.sums for node in walk(call))
        return list(dict.fromkeys(node.name for node in nodes if isinstance(node, Name)))

    @cached_property
    def labels(self) -> dict[str, str]:
        """With parentheses around those that need them in an equation."""
        return {
            entry: f"({entry})"
            for entry, one in self.expressions.items()
            if isinstance(one.tree, Call) and not entry.startswith(f"{one.tree.function}(")
        }

    def sources(self, entry: str) -> tuple[str, ...]:
        return self.expressions[entry].names if entry in self.expressions else (entry,)

    def quantities(self, columns: Columns) -> dict[str, np.ndarray]:
        """Those that are no categories."""
        return {k: values for k, values in columns.items() if k not in self.categories.values()}

    def reach(self, entry: str) -> int:
        """How many earlier rows it needs, besides the totals of its sums."""
        return max(delays_of(self.expressions[entry].tree)) if entry in self.expressions else 0

    def depth_of_sums(self, entry: str) -> int:
        """How many running sums lie within each other."""

        def depth(node: Node) -> int:
            if not isinstance(node, Call):
                return 0
            return (node in self.sums) + max(map(depth, node.arguments))

        return depth(self.expressions[entry].tree)

    def dummies(self, entry: str) -> list[str]:
        """The name of a column for each level."""
        column = self.categories[entry]
        return [f"{column}[{_spelled(level)}]" for level in self.levels[column]]

    def added_to(self, columns: Columns, starts: Sequence[int] = ()) -> Columns:
        """The raw columns and those of the entries, unless they are there already."""
        if self.expressions.keys() <= columns.keys():
            return columns
        return self.worked_out(columns, starts)[0]

    def worked_out(
        self,
        columns: Columns,
        starts: Sequence[int] = (),
        totals: Columns | None = None,
        since: int = 0,
    ) -> tuple[Columns, EntryFault | None]:
        """The same anew, and the first fault from row `since` on.

        `totals` has those of the sums in the first rows, if they go on.
        """
        found, faults = {**columns}, list[EntryFault]()
        over_rows = OverRows(self, columns, starts, totals or {})
        for entry, expression in self.expressions.items():
            if column := self.categories.get(entry):
                values = found[entry] = columns[column]
                codes = self._codes(column)
                for name, code in zip(self.dummies(entry), codes, strict=True):
                    found[name] = np.where(np.isnan(values), np.nan, values == code)
                is_unseen = ~np.isin(values, codes) & ~np.isnan(values)
                for row in (since + np.flatnonzero(is_unseen[since:])[:1]).tolist():
                    shown = f"{values[row]:.15g}"
                    faults.append(unseen_level(row, shown, column, self.levels[column]))
                continue
            values, fault = expression.evaluate(columns, over_rows, since)
            found[entry] = np.broadcast_to(values, over_rows.rows)
            if fault:
                remedy = "Change the term, or fix the value, or leave it blank to skip that row."
                faults.append(EntryFault(fault.row, f"in '{entry}', {fault.cause}", remedy))
        return found | over_rows.totals, min(faults, default=None)

    def _codes(self, column: str) -> np.ndarray:
        levels = self.levels[column]
        return np.arange(len(levels)) if column in self.text_levels else np.array(levels)


class OverRows:
    """Gives `lag`, `diff` and `cumsum`, none of which reaches back across the start of a record."""

    def __init__(
        self, entries: Entries, columns: Columns, starts: Sequence[int], earlier: Columns
    ) -> None:
        self._sums, self._earlier, self.rows = entries.sums, earlier, len(columns[entries.y])
        self._records = list(pairwise([0, *starts, self.rows]))
        self.totals: dict[str, np.ndarray] = {}

    def __call__(self, call: Call, value_of: Callable[[Node], np.ndarray]) -> np.ndarray:
        values = np.broadcast_to(value_of(call.arguments[0]), self.rows)
        if call.function == "cumsum":
            return np.where(np.isnan(values), np.nan, self._total(self._sums[call], values))
        delay, before = rows_back(call), np.full(self.rows, np.nan, values.dtype)
        for first, end in self._records:
            before[first + delay : end] = values[first : max(end - delay, first)]
        return before if call.function == "lag" else values - before

    def _total(self, name: str, values: np.ndarray) -> np.ndarray:
        """Added up one row after another, so that it does not matter how the rows arrive."""
        earlier = self._earlier.get(name, values[:0])
        total = np.concatenate([np.zeros_like(earlier[:-1]), earlier[-1:], values[len(earlier) :]])
        total[np.isnan(total)] = 0
        for first, end in self._records:
            total[first:end] = total[first:end].cumsum()
        total[: len(earlier)] = earlier
        self.totals[name] = total
        return total


def rows_back(call: Call) -> int:
    """How far `lag` or `diff` looks back; 0 for any other call."""
    match call:
        case Call("lag", (_, Number(rows))):
            return int(rows)
    return int(call.function == "diff")


def delays_of(node: Node, name: str | None = None) -> set[int]:
    """How many rows ago the values lie that it uses: those of one column, or all."""
    if not isinstance(node, Call):
        return {0} if name is None or node == Name(name) else set()
    inner = {delay for one in operands(node) for delay in delays_of(one, name)}
    earlier = {delay + rows_back(node) for delay in inner}
    return earlier if node.function == "lag" else inner | earlier


def operands(call: Call) -> tuple[Node, ...]:
    return call.arguments[:1] if call.function == "lag" else call.arguments


def category_in(expression: Expression) -> str | None:
    is_category = isinstance(expression.tree, Call) and expression.tree.function == "C"
    return expression.names[0] if is_category else None


def unseen_level(row: int, shown: str, column: str, levels: Levels) -> EntryFault:
    return EntryFault(
        row,
        f"{shown} in column '{column}' is a category that the model was not fitted on",
        f"It knows {listed([*map(_spelled, levels)], 12)}. Fix the cell, or leave it blank to skip "
        "that row, or fit on rows that have it.",
    )


def _spelled(level: str | float) -> str:
    if not isinstance(level, str):
        return repr(level).removesuffix(".0")
    # A terminal would obey a colour code in a parameter's name.
    return level if level.isprintable() else repr(level)[1:-1]
