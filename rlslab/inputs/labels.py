"""Labelled input is matched by its labels, or refused. What has none goes by position."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.inputs import frames
from rlslab.inputs.frames import Labelled, Labels, are_positions, as_labels
from rlslab.inputs.times import read_times

_COLUMNS_ARE_KEPT = ("x", "instruments")
_NOISE = ("weights", "noise_cov")


@dataclass(frozen=True)
class Matched:
    """Inputs without their labels, and in the order in which the estimator has learned them."""

    inputs: dict[str, Any]
    known: Mapping[str, Labels]
    """The columns of `x` and `instruments`, and a block's components as `y`, where labelled."""
    index: Any = None


def match_rows(given: dict[str, Any], known: Mapping[str, Labels]) -> Matched:
    """For inputs whose first axis is time. Any `times` among them become `Stamps`."""
    _refuse_categories(given)
    matched = _match_numbers({k: value for k, value in given.items() if k != "times"}, known)
    if (times := given.get("times")) is None:
        return matched
    own = times.index if frames.is_pandas(times) else None
    index = frames.shared_index({"x": matched.index, "times": own})
    return Matched(matched.inputs | {"times": read_times(times)}, matched.known, index)


def _refuse_categories(given: dict[str, Any]) -> None:
    for name in _COLUMNS_ARE_KEPT:
        frames.refuse_categories(given.get(name, ()), name)


def _match_numbers(given: dict[str, Any], known: Mapping[str, Labels]) -> Matched:
    in_lists = {name for name, value in given.items() if frames.is_list_of_labelled(value)}
    if not in_lists and not any(map(frames.has_labels, given.values())):
        return Matched(given, known)
    known = dict(known)
    read = _read({name: value for name, value in given.items() if name not in in_lists})
    for name, item in read.items():
        if item.columns and item.values.ndim == 1:
            read[name] = replace(item, values=item.values[None])
    index = frames.shared_index({name: item.index for name, item in read.items()})
    for name in read.keys() & _COLUMNS_ARE_KEPT:
        read[name] = _in_known_order(read[name].as_column(), name, known)
    y = read.get("y")
    if y and y.columns and len(y.columns) > 1:
        _remember_components(y.columns, known)
        for name in read.keys() & _NOISE:
            read[name] = ordered(read[name], y.columns, name, "y has")
    inputs = given | {name: item.values for name, item in read.items()}
    if in_lists:
        lists = {name: inputs[name] for name in given if name in in_lists}
        if y and y.columns and len(y.columns) > 1 and not are_positions(y.columns):
            # The components of each block must follow y wherever they are labelled.
            for name in (name for name in ("y", *_NOISE) if name in read and read[name].columns):
                lists[name] = [dict(zip(y.columns, row, strict=False)) for row in inputs[name]]
        inputs |= _row_by_row({name: lists[name] for name in given if name in lists}, known)
    return Matched(inputs, known, index)


def match_step(given: dict[str, Any], known: Mapping[str, Labels]) -> Matched:
    """For one row, or one block."""
    _refuse_categories(given)
    if not any(frames.has_labels(v) or frames.is_list_of_labelled(v) for v in given.values()):
        return Matched(given, known)
    known = dict(known)
    return Matched(given | _one_step(given, known), known)


def match_regressors(x: Any, known: Mapping[str, Labels], n: int) -> np.ndarray:
    """For rows to predict from, of which there may be one or many."""
    if frames.is_list_of_labelled(x):
        return frames.read(_row_by_row({"x": x}, dict(known))["x"], "x").values
    frames.refuse_categories(x, "x")
    item = frames.read(x, "x")
    is_row = n > 1 or (len(item.values.flat) == 1 and item.as_record().columns == known.get("x"))
    return _in_known_order(
        item.as_record() if is_row else item.as_column(), "x", dict(known)
    ).values


def regressor_names(known: Mapping[str, Labels]) -> Labels | None:
    """The known labels of x, unless they are only positions."""
    return known["x"] if "x" in known and not are_positions(known["x"]) else None


def order_of(labels: Labels, wanted: Labels, name: str, owner: str) -> list[int]:
    """Where each wanted label is. `owner` completes the message: "…, but OWNER [a, b]"."""
    if labels == wanted:
        return list(range(len(labels)))
    places = {label: i for i, label in enumerate(labels)}
    if len(places) < len(labels) or sorted(labels) != sorted(wanted):
        raise InputError(
            f"{name} has the labels {list(labels)}, but {owner} {list(wanted)}. Give the same "
            "labels, each once, or a plain array to go by position."
        )
    return [places[label] for label in wanted]


def square_by_columns(item: Labelled, name: str) -> Labelled:
    """A matrix whose rows are labelled, with them in the order of its columns."""
    if item.index is None or item.columns is None:
        return item
    rows = as_labels(item.index)
    if are_positions(rows) and sorted(rows) != sorted(item.columns):
        return Labelled(item.values, item.columns)
    if are_positions(item.columns) and sorted(rows) != sorted(item.columns):
        return Labelled(item.values, rows)
    order = order_of(rows, item.columns, f"The index of {name}", "its columns are")
    return Labelled(item.values[order], item.columns)


def _read(given: dict[str, Any]) -> dict[str, Labelled]:
    return {name: frames.read(value, name) for name, value in given.items() if value is not None}


def _says_nothing(labels: Labels, wanted: Labels) -> bool:
    return sorted(labels) != sorted(wanted) and are_positions(labels)


def ordered(item: Labelled, wanted: Labels, name: str, owner: str) -> Labelled:
    """With its columns in the wanted order, if both sides have labels."""
    labels = item.columns
    if labels in (None, wanted) or _says_nothing(labels, wanted) or _says_nothing(wanted, labels):
        return item
    order = order_of(labels, wanted, name, owner)
    return replace(item, values=item.values[..., order], columns=wanted)


def _in_known_order(item: Labelled, name: str, known: dict[str, Labels]) -> Labelled:
    """The first labels that are seen become the known ones."""
    if item.columns is None:
        return item
    if name not in known or _says_nothing(known[name], item.columns):
        known[name] = item.columns
    return ordered(item, known[name], name, "the estimator has learned")


def _remember_components(labels: Labels, known: dict[str, Labels]) -> None:
    """For components that y labels and x does not, so that x cannot follow a new order."""
    before = known.get("y", labels)
    if before != labels and sorted(before) == sorted(labels):
        raise InputError(
            f"y has the components {list(labels)}, which earlier came as {list(before)}, and x "
            "has no labels to match them by. Keep one order, or give y as a plain array."
        )
    known["y"] = labels


def _row_by_row(lists: dict[str, Any], known: dict[str, Labels]) -> dict[str, Any]:
    """Lists of labelled rows or blocks, matched as a loop of `update` would match them."""
    if len(set(map(len, lists.values()))) > 1:
        lengths = " and ".join(f"{name} has {len(rows)}" for name, rows in lists.items())
        raise InputError(f"The numbers of rows differ: {lengths}. Give the same number.")
    steps = [
        _one_step(dict(zip(lists, step, strict=True)), known)
        for step in zip(*lists.values(), strict=True)
    ]
    return {name: [step.get(name) for step in steps] for name in lists}


def _one_step(given: dict[str, Any], known: dict[str, Labels]) -> dict[str, np.ndarray]:
    for name in given.keys() & _COLUMNS_ARE_KEPT:
        if frames.is_list_of_labelled(given[name]):
            given = given | _row_by_row({name: given[name]}, known)
    read = _read(given)
    _refuse_another_row(read)
    for name, item in read.items():
        if name in _COLUMNS_ARE_KEPT:
            read[name] = _in_known_order(item.as_record(), name, known)
        else:
            read[name] = _by_component(item, name)
    if "x" not in read or read["x"].values.ndim == 2:
        _match_components(read, known)
    return {name: item.values for name, item in read.items()}


def _refuse_another_row(read: dict[str, Labelled]) -> None:
    """Beside a frame of one row. Text may name a column, and 0 may be no label at all."""
    if "x" in read and read["x"].values.ndim == 2:
        single = {k: i.index for k, i in read.items() if i.index is not None and len(i.index) == 1}
        frames.shared_index(
            {
                name: index
                for name, index in single.items()
                if not isinstance(index[0], str) and not are_positions(as_labels(index))
            }
        )


def _by_component(item: Labelled, name: str) -> Labelled:
    """y or the noise of one step, with its components' labels as columns."""
    if item.values.ndim == 2 and item.columns:
        if len(item.columns) == 1:
            return Labelled(item.values[:, 0], index=item.index).as_record()
        if len(item.values) == 1:
            return Labelled(item.values[0], item.columns)
        return square_by_columns(item, name)
    return item.as_record()


def _match_components(read: dict[str, Labelled], known: dict[str, Labels]) -> None:
    """Put the rows of a block in one order: that of the first input which labels them."""
    labelled: dict[str, Labels] = {}
    for name, item in read.items():
        labels = item.index if name in _COLUMNS_ARE_KEPT else item.columns
        # The key of a lone y, as in {"speed": 3.1}, names the output and not a row.
        if labels is not None and len(labels) > 1:
            labelled[name] = as_labels(labels)
    if not labelled:
        return
    (first, wanted), *others = labelled.items()
    if first == "y":
        _remember_components(wanted, known)
    elif first == "x":
        known["y"] = wanted
    for name, labels in others:
        if name in _NOISE and _says_nothing(labels, wanted):
            continue
        order = order_of(labels, wanted, name, f"the rows of {first} are")
        values = read[name].values[order]
        read[name] = Labelled(values[:, order] if name in _NOISE and values.ndim == 2 else values)
