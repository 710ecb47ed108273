"""Which entries of `x` and `u` are expressions in a table, and the levels of their categories."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rlslab.data.tables.cells import CellReader, Kind, shown
from rlslab.data.tables.names import matches
from rlslab.errors import InputError
from rlslab.expressions import Call, Expression, Name, parse, walk
from rlslab.inputs.rows import MAX_PARAMETERS
from rlslab.models.entries import Levels, category_in, unseen_level
from rlslab.models.structure import Structure

if TYPE_CHECKING:
    from rlslab.data.tables.table import Table

# Without one of these, an entry can only be a column's name.
_SIGN = re.compile(r"[-+*/^<>=(`]")
_WORD = re.compile(r"`([^`]+)`|([^\W\d]\w*)(?!\w|\s*\()")


def possible_expressions(structure: Structure) -> list[str]:
    entries = (*structure.u, *structure.x, *structure.instruments)
    return [entry for entry in dict.fromkeys(entries) if _SIGN.search(entry)]


def possible_columns(structure: Structure) -> list[str]:
    """What the header may have, y first, while it is not known which entries are columns."""
    within = (word for entry in possible_expressions(structure) for word in words_in(entry))
    return list(dict.fromkeys([*structure.roles, *within]))


def expressions_in(structure: Structure, names: Sequence[str]) -> dict[str, Expression]:
    """The entries that are none of a header's `names`."""
    found = {}
    for entry in possible_expressions(structure):
        if matches(entry, names):
            continue
        found[entry] = expression = _parsed(entry, names, structure.y)
        calls = {node.function for node in walk(expression.tree) if isinstance(node, Call)}
        if not expression.names and "cumsum" not in calls:
            raise InputError(f"'{entry}' is no column, and uses none. Check the entry.")
        if category_in(expression) and entry in structure.u:
            raise InputError(f"'{entry}' is a category, which has no lags. Move it to data.x.")
        for name in set(expression.names) - {structure.y}:
            if matches(name, names) == matches(structure.y, names):
                raise InputError(
                    f"'{name}' in '{entry}' is the column that data.y calls '{structure.y}'. "
                    "Spell it alike in both."
                )
    return found


def resolved(
    structure: Structure, expressions: Mapping[str, Expression], levels: Mapping[str, Levels]
) -> Structure:
    """With what a table has shown. It then means the same on every other."""
    names = {entry: expression.names for entry, expression in expressions.items()}
    return replace(structure, expressions=names, levels=levels)


def resolved_in(structure: Structure, tables: Sequence["Table"], rows: slice) -> Structure:
    """`rows` counts through all the tables, and gives the levels of the categories."""
    # An entry is a column if any of the tables has it.
    names = [*tables[0].names]
    for table in tables[1:]:
        names += [name for name in table.names if name not in names]
    expressions = expressions_in(structure, names)
    categories = {*filter(None, map(category_in, expressions.values()))}
    levels = {name: _levels(name, tables, rows) for name in sorted(categories)}
    found = resolved(structure, expressions, levels)
    for entry in (*structure.u, *structure.x, *structure.instruments):
        texts = found.entries.text_levels.keys() & found.entries.sources(entry)
        if texts and entry not in found.entries.categories:
            raise InputError(
                f"'{entry}' needs numbers, but column '{min(texts)}' holds text, which only C(…) "
                "takes. Leave that entry out, or add a column of numbers for it."
            )
    return found


def renamed_columns(
    structure: Structure, others: Mapping[str, str], names: Sequence[str]
) -> dict[str, str]:
    """What takes each column's place in a validation record that has `others` for the entries."""
    renamed = {name: others.get(name, name) for name in structure.sources}
    for entry, own in structure.entries.expressions.items():
        if entry not in others:
            continue
        other = _parsed(others[entry], names, others.get(structure.y, structure.y))
        pairs = dict(zip(own.names, other.names, strict=False))
        is_alike = _form(own) == _form(other)
        if not is_alike or any(others.get(name, new) != new for name, new in pairs.items()):
            raise InputError(
                f"The validation record has '{others[entry]}' for '{entry}'. Write the same "
                "expression there, with that record's columns."
            )
        renamed |= pairs
    return renamed


def codes_of(table: "Table", name: str, levels: Sequence[str], rows: np.ndarray) -> np.ndarray:
    """The place of each cell among the levels. Any other text in one of the `rows` is refused."""
    import pandas as pd

    labels = _labels(table, name)
    codes = pd.Index(levels).get_indexer(pd.Index(labels))
    for row in rows[((codes < 0) & (labels != ""))[rows]][:1].tolist():
        fault = unseen_level(row, shown(labels[row]), name, levels)
        raise InputError(f"{table.place(row)}: {fault.problem}. {fault.remedy}")
    return np.where(codes < 0, np.nan, codes)


def words_in(entry: str) -> list[str]:
    return [quoted or plain for quoted, plain in _WORD.findall(entry)]


def _parsed(entry: str, names: Sequence[str], y: str) -> Expression:
    """A name within it may be spelled as loosely as an entry of its own."""
    loose = [word for word in (y, *words_in(entry)) if matches(word, names)]
    known = list(dict.fromkeys([*names, *loose]))
    return parse(entry, known, noun="column", over_rows=True)


def _form(expression: Expression) -> list[object]:
    def part(node: object) -> object:
        if isinstance(node, Name):
            return expression.names.index(node.name)
        return node.function if isinstance(node, Call) else node

    return [*map(part, walk(expression.tree))]


def _labels(table: "Table", name: str) -> np.ndarray:
    return table.labels(name, "in C(…)", markers=True)


def _levels(name: str, tables: Sequence["Table"], rows: slice) -> Levels:
    """In rising order: numbers if all the cells are, and otherwise text."""
    texts = set(np.concatenate([_labels(table, name) for table in tables])[rows]) - {""}
    if len(texts) > MAX_PARAMETERS:
        raise InputError(
            f"C({name}) has {len(texts):,} categories, and a model has at most {MAX_PARAMETERS} "
            "parameters. If the column holds quantities, use it without C(…)."
        )
    levels: Levels = sorted(texts)
    reader = CellReader(tables[0].options)
    if all(reader.kind(text) is Kind.NUMBER for text in texts):
        # Other rows may hold text, or the numbers be written in ways that do not agree.
        with suppress(InputError):
            read = [table.numbers({name: "in C(…)"}).columns[name].real for table in tables]
            values = np.concatenate(read)[rows]
            levels = np.unique(values[np.isfinite(values)] + 0.0).tolist()
    if len(levels) < 2:
        raise InputError(
            f"C({name}) needs two categories or more, and the column has {len(levels)}. "
            "Leave that entry out."
        )
    return levels
