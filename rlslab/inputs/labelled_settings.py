"""Settings such as `theta0`, `p0` and `q`, given with a label for each of their values."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from rlslab.errors import InputError
from rlslab.inputs import frames
from rlslab.inputs.frames import Labelled, Labels
from rlslab.inputs.labels import order_of, regressor_names, square_by_columns
from rlslab.inputs.rows import numbered_names
from rlslab.settings import Plugin, SharedSetting, to_array

Known = Mapping[str, Labels]


class LabelledSettings(Plugin):
    """The part of an estimator that keeps such settings in the order of its parameters."""

    per_component: ClassVar[frozenset[str]] = frozenset()
    """The settings that have a value for each component of a block, not for each parameter."""

    def __init__(self, *unnamed: Any, **settings: Any) -> None:
        self._setting_labels: dict[str, Labels] = {}
        for key, setting in self.declared().items():
            reads_labels = isinstance(setting, SharedSetting) or isinstance(
                setting.default, Mapping
            )
            if key in settings and not reads_labels:
                settings[key], own = _without_labels(settings[key], self.label(key))
                self._setting_labels |= {key: own} if own else {}
        super().__init__(*unnamed, **settings)

    @property
    @abstractmethod
    def steps(self) -> int: ...

    @abstractmethod
    def parameter_names(self, regressors: Sequence[str]) -> tuple[str, ...]: ...

    @property
    def settings(self) -> Mapping[str, Any]:
        labelled = self._setting_labels.items()
        return self._values | {key: _with_labels(self._values[key], own) for key, own in labelled}

    def _parameter_labels(self) -> dict[str, Labels]:
        return {k: own for k, own in self._setting_labels.items() if k not in self.per_component}

    def _order_settings(self, known: Known) -> None:
        """Put labelled settings in the order of the regressors, or else of the first of them."""
        labelled, ordered = self._parameter_labels(), {}
        if not labelled:
            return
        first, wanted = next(iter(labelled.items()))
        owner = f"{self.label(first)} has"
        if _can_place(known, wanted):
            wanted, owner = self.parameter_names(known["x"]), "the parameters are"
        for key, own in labelled.items():
            ordered[key] = _in_order(self._values[key], own, wanted, self.label(key), owner)
        self._values = self._values | ordered
        self._setting_labels = self._setting_labels | dict.fromkeys(ordered, wanted)

    def _with_prior_names(self, known: Known, n: int) -> Known:
        """Regressors without names of their own take those of a labelled prior."""
        own = next(iter(self._parameter_labels().values()), None)
        return known if own is None or _can_place(known, own) else {**known, "x": own[:n]}

    @contextmanager
    def _settings_matched(self, known: Known, n: int) -> Iterator[Known]:
        """Around the taking of rows. Yields the labels to keep with them."""
        self._refuse_other_components(known.get("y"))
        if self.steps or not self._setting_labels:
            yield known
            return
        size = len(self.parameter_names(numbered_names(n)))
        for key, own in self._parameter_labels().items():
            if len(own) != size and not regressor_names(known):
                raise InputError(
                    f"{self.label(key)} has the labels {list(own)}, but there are {size} "
                    "parameters. Give a value for each."
                )
        before, known = (self._values, self._setting_labels), self._with_prior_names(known, n)
        self._order_settings(known)
        try:
            yield known
        except InputError:
            self._values, self._setting_labels = before
            raise

    def _refuse_other_components(self, components: Labels | None) -> None:
        for key in self.per_component & self._setting_labels.keys():
            own = self._setting_labels[key]
            if components and components != own and not frames.are_positions(components):
                raise InputError(
                    f"{self.label(key)} has the labels {list(own)}, but the block has the "
                    f"components {list(components)}. Give the same labels in the same order."
                )


def _can_place(known: Known, labels: Labels) -> bool:
    """Do the regressors have names, or numbers that are among these labels?"""
    return "x" in known and bool(regressor_names(known) or set(known["x"]) <= set(labels))


def _without_labels(value: Any, name: str) -> tuple[Any, Labels | None]:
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


def _with_labels(value: list[Any], labels: Labels) -> dict[str, Any]:
    """Plain data that `_without_labels` reads back."""
    if isinstance(value[0], list):
        value = [_with_labels(list(column), labels) for column in zip(*value, strict=True)]
    return dict(zip(map(str, labels), value, strict=True))


def _in_order(value: list[Any], labels: Labels, wanted: Labels, name: str, owner: str) -> list[Any]:
    order = order_of(labels, wanted, name, owner)
    rows = [value[i] for i in order]
    return [[row[i] for i in order] if isinstance(row, list) else row for row in rows]


def _from_mapping(value: Mapping[Any, Any], name: str) -> Labelled:
    """Like a frame, a dictionary of dictionaries holds a matrix column by column."""
    labels, columns = frames.as_labels(value), []
    for key, given in value.items():
        column, own = _without_labels(given, name)
        if own:
            column = column[order_of(own, labels, f"{name}[{key!r}]", f"{name} has")]
        columns.append(column)
    try:
        return Labelled(np.transpose(to_array(columns)), labels)
    except ValueError:
        raise InputError(f"{name} must hold a number, or a column, for each label.") from None
