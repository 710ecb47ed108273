"""pandas objects as input: their names and their index are kept, and never silently misaligned."""

import sys
from typing import Any

from rlslab.errors import InputError


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def in_known_order(
    x: Any, known: tuple[str, ...] | None, one_row: bool = False
) -> tuple[Any, tuple[str, ...] | None]:
    """x with its columns in the order first seen, and their names.

    A series is one column, or with `one_row` one row.
    """
    if not is_pandas(x):
        return x, known
    labels = list(x.axes[-1]) if x.ndim == 2 or one_row else [x.name]
    if labels in ([None], list(range(len(labels)))):
        return x, known
    names = tuple(str(label) for label in labels)
    if known is None or names == known:
        return x, names
    if sorted(names) != sorted(known) or len(set(names)) < len(names):
        raise InputError(
            f"x has the columns {list(names)}, but the estimator has learned {list(known)}. "
            "Give the same columns, or make a new estimator."
        )
    return x.take([names.index(name) for name in known], axis=x.ndim - 1), known


def shared_index(**inputs: Any) -> Any:
    """The index of those inputs that have one."""
    indexed = [(name, value.index) for name, value in inputs.items() if is_pandas(value)]
    for name, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            raise InputError(
                f"{indexed[0][0]} and {name} have different indexes, so their rows may not belong "
                f"together. Align them, or pass {name}.to_numpy() to pair them by position."
            )
    return indexed[0][1] if indexed else None
