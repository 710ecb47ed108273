"""Any equation run on its own output, row by row, and how its entries move with that output."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from rlslab.expressions import OPERATIONS, Call, Expression, Name, Node, walk
from rlslab.models.entries import Columns, OverRows, delays_of, operands, rows_back
from rlslab.models.structure import Structure
from rlslab.models.terms import Lag

Limits = Mapping[str, tuple[float, float]]


class Feedback:
    """The last `steps` rows of one record, for several paths at once.

    Each part of an expression has an array (rows, paths), which is filled in as the output is.
    """

    def __init__(self, structure: Structure, columns: Columns, steps: int, paths: int) -> None:
        """The structure is `in_levels`, and the outputs before those rows are known."""
        self._structure, entries, y = structure, structure.entries, structure.y
        self._columns = columns = entries.added_to(columns)
        self._over_rows = OverRows(entries, columns, (), {})
        self._first, self._paths = structure.lags, paths
        self._kept = slice(self._over_rows.rows - steps - self._first, None)
        self._series: dict[Node, np.ndarray] = {}
        self._totals: dict[Call, np.ndarray] = {}
        self.guarded = np.zeros((self._first + steps, paths), bool)
        """Where a factor of a product was held at one of its limits."""
        trees = {entry: entries.expressions[entry].tree for entry in entries.fed_back}
        calls = dict.fromkeys(
            node for tree in trees.values() for node in walk(tree) if isinstance(node, Call)
        )
        self._early: list[Callable[[int], None]] = []
        self._late: list[Callable[[int], None]] = []
        """What needs a row's own output, as `y*u` does within `lag(y*u, 1)`."""
        for call in calls:
            if delays := delays_of(call, y):
                (self._late if 0 in delays else self._early).append(self._step_of(call))
        self._y = self._of(Name(y))
        self._lagged = {
            name: self._of(trees.get(name, Name(name)))
            for name in (y, *structure.u, *entries.fed_back)
        }

    def run(
        self, x: np.ndarray, theta: np.ndarray, disturbances: np.ndarray, limits: Limits
    ) -> np.ndarray:
        """(paths, steps), for one θ or one for each row. The fed-back columns of x are ignored."""
        structure, first = self._structure, self._first
        theta = np.broadcast_to(theta, x.shape)
        is_fed = structure.is_fed_back
        driven = (theta * np.where(is_fed, 0.0, x)).sum(axis=1, keepdims=True) + disturbances.T
        driven += structure.offsets.get(structure.y, 0.0)
        fed = [
            (term, theta[:, i], limits if len(term.factors) > 1 else {})
            for i, term in enumerate(structure.terms)
            if is_fed[i]
        ]
        with np.errstate(all="ignore"):
            for row, value in enumerate(driven, first):
                for step in self._early:
                    step(row)
                for term, weights, held in fed:
                    regressor = term.regressor(partial(self._centred, row, held))
                    value += weights[row - first] * regressor
                self._y[row] = value
                for step in self._late:
                    step(row)
        return self._y[first:].T

    def _centred(self, row: int, limits: Limits, lag: Lag) -> np.ndarray:
        values = self._lagged[lag.column][row - lag.delay]
        if offset := self._structure.offsets.get(lag.column):
            values = values - offset
        if lag.column not in limits:
            return values
        low, high = limits[lag.column]
        self.guarded[row] |= (values < low) | (values > high)
        return np.clip(values, low, high)

    def _of(self, node: Node) -> np.ndarray:
        """It begins with the values that the known outputs give."""
        if node not in self._series:
            values = Expression("", node).evaluate(self._columns, self._over_rows).values
            values = np.broadcast_to(values, self._over_rows.rows)[self._kept, None]
            varies = delays_of(node, self._structure.y)
            self._series[node] = values.repeat(self._paths, axis=1) if varies else values
        return self._series[node]

    def _step_of(self, call: Call) -> Callable[[int], None]:
        """What fills in one row of a call."""
        own, arguments, back = self._of(call), [*map(self._of, operands(call))], rows_back(call)
        values = arguments[0]
        if call.function == "cumsum":
            totals = self._over_rows.totals[self._structure.entries.sums[call]]
            known = self._kept.start + self._first
            self._totals[call] = np.full(self._paths, totals[known - 1] if known else 0.0)

        def step(row: int) -> None:
            if call.function == "lag":
                own[row] = values[row - back]
            elif call.function == "diff":
                own[row] = values[row] - values[row - back]
            elif call.function == "cumsum":
                own[row] = self._totals[call] = self._totals[call] + values[row]
            else:
                own[row] = OPERATIONS[call.function].value(*(one[row] for one in arguments))

        return step


def pulse_responses(
    structure: Structure, ranges: Limits, column: str, rows: int
) -> dict[str, np.ndarray]:
    """How each entry that is fed back moves in so many rows from a small pulse in a column.

    The columns stand in the middle of their ranges.
    """
    low, high = ranges.get(column, (0.0, 0.0))
    middle, step = (low + high) / 2, 1e-6 * (high - low or abs(high) or 1.0)
    sides = []
    for level in (middle + step, middle - step):
        columns = at_middle(structure, ranges, 2 * rows)
        columns[column][rows] = level
        sides.append(structure.entries.added_to(columns))
    width = (middle + step) - (middle - step)
    return {k: (sides[0][k] - sides[1][k])[rows:] / width for k in structure.entries.fed_back}


def at_middle(structure: Structure, ranges: Limits, rows: int) -> dict[str, np.ndarray]:
    return {name: np.full(rows, np.mean(ranges.get(name, 0.0))) for name in structure.sources}
