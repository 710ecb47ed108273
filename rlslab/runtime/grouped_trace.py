"""What `run_groups` returns."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rlslab.errors import InputError, suggest, warn_caller
from rlslab.runtime.groups import BACKWARD, Grouping, affected
from rlslab.runtime.trace import Deferred, Trace, named_rows
from rlslab.tables import Summary

if TYPE_CHECKING:
    import matplotlib.figure
    import pandas as pd

_SHOWN_GROUPS = 5
_SHOWN_PARAMETERS = 6


@dataclass(frozen=True, repr=False, kw_only=True)
class GroupedTrace(Trace):
    """The rows of many series, in the order in which they were given."""

    _grouping: Grouping
    diverged: dict[Any, int] = field(default_factory=dict)
    """The step at which each group diverged, if any did. Its rows are NaN from there on."""

    def __post_init__(self) -> None:
        for message in self._warnings:
            warn_caller(message)

    @cached_property
    def _warnings(self) -> list[str]:
        if not (backward := self._grouping.running_backward(self.index)):
            return []
        return [affected(backward, len(self._grouping.labels)) + BACKWARD]

    @property
    def labels(self) -> list[Any]:
        """The groups' labels, in the order of their first rows."""
        return list(self._grouping.labels)

    @property
    def step(self) -> np.ndarray:
        """(T,): how many rows that group's estimator had taken, this one included."""
        return self._kept.start - 1 + self._grouping.row_numbers()

    def group(self, label: Any) -> Trace:
        """One group's rows, as `run` would have given them.

        Parameters
        ----------
        label : object
            One of `labels`.
        """
        if label not in self._grouping.labels:
            known = map(repr, self._grouping.labels)
            raise InputError(f"There is no group {label!r}. {suggest(repr(label), known)}")
        rows = self._grouping.rows_of(self._grouping.labels.index(label))
        own: dict[str, Any] = {item.name: getattr(self, item.name) for item in fields(Trace)}
        own |= {key: value[rows] for key, value in own.items() if isinstance(value, np.ndarray)}
        end = self._kept.start + len(rows)
        own["signals"] = {key: values[rows] for key, values in self.signals.items()}
        own["_derived"] = {key: values[rows] for key, values in self._derived.items()}
        own["_fit"] = self._fit and Deferred(lambda: self._fit()[rows])  # type: ignore[misc]
        own["index"] = None if self.index is None else self.index[rows]
        own["_kept"], own["_last"] = range(self._kept.start, end), end - 1
        return Trace(**own)

    def to_frame(self) -> "pd.DataFrame":
        """As for any trace, after a column `group` with each row's label."""
        frame, name = super().to_frame(), "group"
        while name in frame:
            name += "_"
        frame.insert(0, name, self._grouping.row_labels())
        return frame.infer_objects()

    def _frame_index(self) -> Any:
        return self.index

    def plot(self, figure: str | None = None) -> "matplotlib.figure.Figure":
        """Refuses, whichever `figure` is named: many series have no common time."""
        raise InputError("A plot shows one series. Use trace.group(label).plot().")

    def _summary(self) -> Summary:
        labels = list(map(str, self._grouping.labels))
        heading = f"Trace of {len(self):,} rows in {len(labels):,} groups"
        if self.diverged:
            heading += f", of which {len(self.diverged):,} diverged"
        ends = [self._grouping.rows_of(i)[-1] for i in range(min(len(labels), _SHOWN_GROUPS))]
        last = zip(self.names[:_SHOWN_PARAMETERS], self.theta[ends].T, strict=False)
        table = named_rows("group", labels, last, _SHOWN_GROUPS)
        return Summary(heading, table, warnings=self._warnings)
