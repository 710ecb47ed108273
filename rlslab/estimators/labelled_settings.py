"""Settings such as `theta0`, `p0` and `q`, given with a label for each of their values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators import frames
from rlslab.estimators.frames import Labelled, Labels
from rlslab.estimators.labels import order_of, square_by_columns
from rlslab.settings import to_array


def without_labels(value: Any, name: str) -> tuple[Any, Labels | None]:
    """A vector or a square matrix as plain numbers, and its labels if it has any."""
    if not frames.has_labels(value):
        return value, None
    item = _from_mapping(value, name) if isinstance(value, Mapping) else frames.read(value, name)
    if item.values.ndim == 2 and item.columns:
        rows, columns = item.values.shape
        if rows == 1:
            item = Labelled(item.values[0], item.columns)
        elif columns == 1:
            item = Labelled(item.values[:, 0], index=item.index)
        elif rows == columns:
            item = square_by_columns(item, name)
    labels = item.as_record().columns
    if labels and len(set(labels)) < len(labels):
        raise InputError(f"{name} has the labels {list(labels)}. Give each label once.")
    return item.values, None if labels is None or frames.are_positions(labels) else labels


def with_labels(value: list[Any], labels: Labels) -> dict[str, Any]:
    """Plain data that `without_labels` reads back."""
    if isinstance(value[0], list):
        value = [with_labels(list(column), labels) for column in zip(*value, strict=True)]
    return dict(zip(labels, value, strict=True))


def in_order(value: list[Any], labels: Labels, wanted: Labels, name: str, owner: str) -> list[Any]:
    order = order_of(labels, wanted, name, owner)
    rows = [value[i] for i in order]
    return [[row[i] for i in order] if isinstance(row, list) else row for row in rows]


def _from_mapping(value: Mapping[Any, Any], name: str) -> Labelled:
    """Like a frame, a dictionary of dictionaries holds a matrix column by column."""
    labels, columns = frames.as_labels(value), []
    for key, given in value.items():
        column, own = without_labels(given, name)
        if own:
            column = column[order_of(own, labels, f"{name}[{key!r}]", f"{name} has")]
        columns.append(column)
    try:
        return Labelled(np.transpose(to_array(columns)), labels)
    except ValueError:
        raise InputError(f"{name} must hold a number, or a column, for each label.") from None
