"""Measured columns, of which a first part may be fitted and the rest is only scored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np

from rlslab.inputs.samples import Samples
from rlslab.models.entries import EntryFault
from rlslab.models.structure import Columns, Structure

Ranges = dict[str, tuple[float, float]]

# An input has left its rest once it has moved by this share of its range.
_MOVED = 0.1


@dataclass(frozen=True)
class MeasuredColumns:
    columns: Columns
    """Those that were read, and those of the expressions."""
    fitted: int
    """How many rows, from the first, may be fitted."""
    demean: bool = False
    at_rest: bool = False
    """Before each record the plant had long stood still, at the values of the first rows."""
    validation: Columns | None = None
    """Another record of the same plant. It is scored in place of held-out rows."""
    starts: tuple[int, ...] = ()
    """The rows at which a later record begins. No lag reaches back across one."""
    validation_starts: tuple[int, ...] = ()
    times: np.ndarray | None = None
    """Of each row, as an estimator takes them. No record begins before another has ended."""

    @property
    def rows(self) -> int:
        return len(next(iter(self.columns.values())))

    def fitted_part(self) -> "MeasuredColumns":
        """Without anything that is only scored."""
        columns = {name: values[: self.fitted] for name, values in self.columns.items()}
        starts = tuple(start for start in self.starts if start < self.fitted)
        return replace(self, columns=columns, starts=starts, validation=None)

    def centred(self, structure: Structure) -> Structure:
        """The structure with the offsets that this log asks for."""
        if self.at_rest:
            return replace(structure, offsets=self._means(structure, self.resting(structure)))
        offsets = self._means(structure, np.arange(self.fitted)) if self.demean else {}
        return replace(structure, offsets=offsets)

    def first_row(self, structure: Structure) -> int:
        """How many rows come before the first sample."""
        return 0 if self.at_rest else structure.lags

    def samples(self, structure: Structure) -> Samples:
        """Of a `centred` structure: every row from `first_row` on, then the validation record's."""
        if self.at_rest:
            parts = [self._from_rest(structure, record) for record in self._records]
        else:
            parts = [structure.samples(self.columns, self.starts)]
        if self.validation is not None:
            # A record that is only scored needs no instruments or weights.
            rows = len(self.validation[structure.y])
            filled = {**dict.fromkeys(self.columns, np.ones(rows)), **self.validation}
            parts.append(structure.samples(filled, self.validation_starts))
        whole, names = parts[0], ("x", "y", *parts[0].offered)
        if len(parts) > 1:
            whole = Samples(**{k: np.concatenate([getattr(p, k) for p in parts]) for k in names})
        if self.times is None:
            return whole
        # No estimator takes the validation record, so no time passes in it.
        places = np.minimum(self.first_row(structure) + np.arange(len(whole.y)), self.rows - 1)
        return replace(whole, times=self.times[places])

    def with_rest(self, structure: Structure, rows: int) -> Columns:
        """The columns, after so many rows of rest if the plant starts from there."""
        if not self.at_rest:
            return self.columns
        return {
            name: np.concatenate([np.full(rows, structure.offsets.get(name, 1.0)), values])
            for name, values in self.columns.items()
        }

    def last_rows(self, structure: Structure) -> np.ndarray:
        """What a next row would look back on, as in `Window.recent`; NaN before the last record."""
        last = self._only(self._records[-1]).with_rest(structure, structure.lags)
        rows, count = _last_rows(structure, last), recent_shape(structure)[0]
        return np.vstack([np.full((count - len(rows), rows.shape[1]), np.nan), rows])

    def resting(self, structure: Structure) -> np.ndarray:
        """The fitted rows of each record that pass before any input leaves its first level."""
        has_moved = np.zeros(self.fitted, bool)
        for values in (self.columns[name][: self.fitted] for name in structure.u):
            present = values[~np.isnan(values)]
            if len(present):
                away = abs(values - present[0])
                has_moved |= away > _MOVED * np.nanmax(away)
        rests = [~np.logical_or.accumulate(has_moved[record]) for record in self._records]
        return np.flatnonzero(np.concatenate(rests))

    def ranges(self, structure: Structure) -> Ranges:
        """The least and the greatest fitted value of each lagged column."""
        return ranges_of(structure, self.fitted_part().columns)

    @property
    def _records(self) -> list[slice]:
        return list(starmap(slice, pairwise([0, *self.starts, self.rows])))

    def _only(self, record: slice) -> "MeasuredColumns":
        return replace(self, columns={k: values[record] for k, values in self.columns.items()})

    def _from_rest(self, structure: Structure, record: slice) -> Samples:
        columns = self._only(record).with_rest(structure, structure.lags)
        if not record.start:
            return structure.samples(columns)
        # A later record's first sample is missing, which shows a recursion the boundary.
        columns[structure.y][structure.lags] = structure.offsets[structure.y]
        return structure.samples(columns, starts=[1])

    def _means(self, structure: Structure, rows: np.ndarray) -> dict[str, Any]:
        """Of each entry but the weights, over what is fitted of these `rows`."""
        roles, entries = structure.roles, structure.entries
        for entry in entries.categories:
            roles |= dict.fromkeys(entries.dummies(entry), roles.pop(entry))
        columns = {name: self.columns[name][rows] for name in roles}
        present = {name: ~np.isnan(values) for name, values in columns.items()}
        if not structure.arx:
            # With lags, a value serves other rows too; without, it goes with its row.
            complete: Any = np.all([*present.values(), ~structure.weightless(columns)], axis=0)
            present = dict.fromkeys(present, complete)
        return {
            name: columns[name][present[name]].mean().item() if present[name].any() else 0.0
            for name, role in roles.items()
            if role.removeprefix("data.") not in structure.scales
        }


class Window(NamedTuple):
    """New rows after the recent ones that their lags need, with the expressions worked out."""

    columns: Columns
    starts: list[int]
    recent: np.ndarray
    """What the next rows will need: a column for each source, and then for each sum's total."""
    fault: EntryFault | None
    """The first from row `since` on. Both count among the new rows."""

    @classmethod
    def of(
        cls,
        structure: Structure,
        recent: np.ndarray,
        values: np.ndarray,
        starts: Sequence[int],
        since: int = 0,
    ) -> "Window":
        """`values` has a column for each source. A record begins at each of its rows `starts`."""
        earlier, width = len(recent), values.shape[1]
        starts = [earlier + start for start in starts]
        raw = dict(zip(structure.sources, np.vstack([recent[:, :width], values]).T, strict=True))
        totals = dict(zip(structure.entries.sums.values(), recent[:, width:].T, strict=True))
        columns, fault = structure.entries.worked_out(raw, starts, totals, earlier + since)
        last = _last_rows(structure, columns)
        last[: max(max(starts, default=0) - (earlier + len(values) - len(last)), 0)] = np.nan
        # Without lags, a row has been kept only for its totals.
        spare = max(earlier - structure.lags, 0)
        return cls(
            {name: column[spare:] for name, column in columns.items()},
            [start - spare for start in starts],
            last,
            fault and replace(fault, row=fault.row - earlier),
        )


def recent_shape(structure: Structure) -> tuple[int, int]:
    """That of `Window.recent`, once the lags are full."""
    sums = len(structure.entries.sums)
    return max(structure.lags, min(sums, 1)), len(structure.sources) + sums


def _last_rows(structure: Structure, columns: Columns) -> np.ndarray:
    first = max(len(columns[structure.y]) - recent_shape(structure)[0], 0)
    names = (*structure.sources, *structure.entries.sums.values())
    return np.column_stack([columns[name][first:] for name in names])


def ranged_columns(structure: Structure) -> list[str]:
    """Those that a model is linearised in: the lagged ones, and those of fed-back entries."""
    within = (name for entry in structure.fed_entries for name in structure.entries.sources(entry))
    return list(dict.fromkeys([*(lag.column for lag in structure.terms.places), *within]))


def ranges_of(structure: Structure, columns: Columns, earlier: Ranges | None = None) -> Ranges:
    """The least and the greatest value of each of `ranged_columns`, `earlier` ones included."""
    ranges = dict(earlier or {})
    for name in ranged_columns(structure):
        values = np.append(columns[name].real, ranges.get(name, ()))
        if not np.isnan(values).all():
            ranges[name] = (float(np.nanmin(values)), float(np.nanmax(values)))
    return ranges
