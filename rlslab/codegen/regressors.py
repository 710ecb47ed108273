"""The C that makes a model's regressors from a row of raw columns, and the past that it keeps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rlslab.codegen.c_text import Expressions, Words, bare
from rlslab.codegen.scaling import Scale, Scaling
from rlslab.expressions import Call, Expression, Name, Node, Number
from rlslab.models.entries import OverRows, rows_back
from rlslab.models.model import Model
from rlslab.models.terms import Lag, PastChange, Sign, Term

_AS_LOGGED = Scale(0.0, 1.0)


@dataclass
class Series:
    """Something that has a value in each row."""

    word: str
    text: str
    value: str
    """In C."""
    recent: np.ndarray
    """Its values in the last fitted rows."""
    depth: int = 0
    """How many of its past values are kept."""
    total: float | None = None
    """For one that is summed."""
    size: float = 1.0
    """For one that is summed: about how large its total gets."""

    def at(self, delay: int) -> str:
        self.depth = max(self.depth, delay)
        return f"s->{self.word}_past[{delay - 1}]" if delay else f"t->{self.word}_now"

    @property
    def past(self) -> np.ndarray:
        """The newest first."""
        return self.recent[::-1][: self.depth]


class Regressors:
    def __init__(
        self, model: Model, scaling: Scaling, expressions: Expressions, columns: dict[str, str]
    ) -> None:
        """`columns` has the C for the value of each raw column."""
        self._scaling, self._expressions, self._columns = scaling, expressions, columns
        self._c, self._words, structure = expressions.precision, Words(), scaling.structure
        self._entries, fitted = structure.entries, model.structure
        names = (*fitted.sources, *fitted.entries.sums.values())
        self._recent = dict(zip(names, model.recent.T, strict=True))
        self._over_rows = OverRows(fitted.entries, self._recent, (), self._recent)
        self._sum_names = fitted.entries.sums
        self._series: dict[tuple[Node, Scale], Series] = {}
        self._trees = {entry: one.tree for entry, one in self._entries.expressions.items()}
        self.levels: dict[str, np.ndarray] = {}
        """Those of each category, by the word of its series."""
        for entry, column in self._entries.categories.items():
            self._add_category(entry, column)
        output = self._signal(structure.y)
        self.level = output.at(1) if structure.integrator else None
        """With an integrator, the last output."""
        self.y = output.at(0) + (f" - {self.level}" if self.level else "")
        self.x = [self._term(term) for term in scaling.terms]
        self.series = list(self._series.values())

    def _add_category(self, entry: str, column: str) -> None:
        levels = self._entries.levels[column]
        codes = np.arange(len(levels)) if column in self._entries.text_levels else np.array(levels)
        tree = self._trees[entry]
        word, self._trees[entry] = self._words.new(column), Name(column)
        value = self._expressions.call(
            "one_of", self._columns[column], f"{word}_levels", str(len(codes))
        )
        self._series[tree, _AS_LOGGED] = Series(word, column, value, self._recent[column])
        self.levels[word] = codes
        for name, code in zip(self._entries.dummies(entry), codes.tolist(), strict=True):
            self._trees[name] = Call("==", (tree, Number(float(code))))

    def _term(self, term: Term) -> str:
        if isinstance(term, Sign):
            entry, delay = term.lag
            tree = Call("sign", (self._tree(entry),))
            return self._of(tree, f"sign({entry})", entry=entry).at(delay)
        if isinstance(term, PastChange):
            (lag,) = term.reads
            return f"{self._lag(Lag(lag.column, lag.delay + 1))} - {self._lag(lag)}"
        product = " * ".join(map(self._lag, term.reads)) or self._c.number(1)
        return f"-{product}" if term.sign < 0 else product

    def _lag(self, lag: Lag) -> str:
        return self._signal(lag.column).at(lag.delay)

    def _tree(self, entry: str) -> Node:
        return self._trees.get(entry, Name(entry))

    def _signal(self, entry: str) -> Series:
        return self._of(self._tree(entry), entry, self._scaling.scale(entry), entry)

    def _of(self, tree: Node, text: str, scale: Scale = _AS_LOGGED, entry: str = "") -> Series:
        """`entry` is the one that the tree is, or is a part of."""
        if (tree, scale) not in self._series:
            value = self._expressions.of(tree, lambda node: self._outer(node, entry))
            if scale.centre:
                value = f"({self._c.sum([(1, value), (-scale.centre, '')])})"
            if scale.spread != 1:
                value = f"{value} * {self._c.inverse(scale.spread)}"
            recent = (self._recent_values(tree) - scale.centre) / scale.spread
            self._series[tree, scale] = Series(self._words.new(text), text, bare(value), recent)
        return self._series[tree, scale]

    def _outer(self, node: Name | Call, entry: str) -> str:
        if isinstance(node, Name):
            return self._columns[node.name]
        if node.function == "C":
            return self._series[node, _AS_LOGGED].at(0)
        match argument := node.arguments[0]:
            case Name(name):
                text = f"raw {name}"
            case Call(place=(start, stop)):
                text = entry[start:stop]
            case Number(value):
                text = f"{value:g}"
        inner = self._of(argument, text, entry=entry)
        if node.function == "lag":
            return inner.at(rows_back(node))
        if node.function == "diff":
            return f"({inner.at(0)} - {inner.at(1)})"
        inner.total = float(np.nan_to_num(self._recent[self._sum_names[node]][-1]))
        inner.size = self._scaling.scale(entry).spread
        return f"(s->{inner.word}_total.value + {inner.at(0)})"

    def _recent_values(self, tree: Node) -> np.ndarray:
        def over_rows(call: Call, value_of: Callable[[Node], np.ndarray]) -> np.ndarray:
            if call.function == "C":
                return self._series[call, _AS_LOGGED].recent
            return self._over_rows(call, value_of)

        values = Expression("", tree).evaluate(self._recent, over_rows).values
        return np.broadcast_to(values, self._over_rows.rows)
