"""Measured columns, of which a first part may be fitted and the rest is only scored."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rlslab.inputs.samples import Samples
from rlslab.models.structure import Columns, Structure

Ranges = dict[str, tuple[float, float]]

# An input has left its rest once it has moved by this share of its range.
_MOVED = 0.1


@dataclass(frozen=True)
class MeasuredColumns:
    columns: Columns
    fitted: int
    """How many rows, from the first, may be fitted."""
    demean: bool = False
    at_rest: bool = False
    """Before its first row the plant had long stood still, at the values of its first rows."""
    validation: Columns | None = None
    """Another record of the same plant. It is scored in place of held-out rows."""
    starts: tuple[int, ...] = ()
    """The rows at which a later record begins. No lag reaches back across one."""
    validation_starts: tuple[int, ...] = ()

    @property
    def rows(self) -> int:
        return len(next(iter(self.columns.values())))

    def fitted_part(self) -> "MeasuredColumns":
        """Without anything that is only scored."""
        columns = {name: values[: self.fitted] for name, values in self.columns.items()}
        return replace(self, columns=columns, validation=None)

    def centred(self, structure: Structure) -> Structure:
        """The structure with the offsets that this log asks for."""
        if self.at_rest:
            return replace(structure, offsets=self._means(structure, self.rest_rows(structure)))
        return replace(
            structure, offsets=self._means(structure, self.fitted) if self.demean else {}
        )

    def first_row(self, structure: Structure) -> int:
        """How many rows come before the first sample."""
        return 0 if self.at_rest else structure.lags

    def samples(self, structure: Structure) -> Samples:
        """Of a `centred` structure: every row from `first_row` on, then the validation record's."""
        columns = self.with_rest(structure, structure.lags)
        own = structure.samples(columns)
        if self.validation is None:
            return own
        # A record that is only scored needs no instruments or weights.
        rows = len(self.validation[structure.y])
        filled = {**dict.fromkeys(columns, np.ones(rows)), **self.validation}
        more = structure.samples(filled)
        offered = {k: np.concatenate([v, more.offered[k]]) for k, v in own.offered.items()}
        return Samples(np.vstack([own.x, more.x]), np.concatenate([own.y, more.y]), **offered)

    def with_rest(self, structure: Structure, rows: int) -> Columns:
        """The columns, after so many rows of rest if the plant starts from there."""
        if not self.at_rest:
            return self.columns
        return {
            name: np.concatenate([np.full(rows, structure.offsets.get(name, 1.0)), values])
            for name, values in self.columns.items()
        }

    def rest_rows(self, structure: Structure) -> int:
        """How many rows pass before any input moves."""
        ends = [self.fitted]
        for values in (self.columns[name][: self.fitted] for name in structure.u):
            present = values[~np.isnan(values)]
            if len(present):
                away = abs(values - present[0])
                ends += np.flatnonzero(away > _MOVED * np.nanmax(away))[:1].tolist()
        return min(ends)

    def ranges(self, structure: Structure) -> Ranges:
        """The least and the greatest fitted value of each lagged column."""
        return ranges_of(structure, self.fitted_part().columns)

    def _means(self, structure: Structure, rows: int) -> dict[str, Any]:
        """Of each column but the weights, over what is fitted of the first `rows`."""
        columns = {name: self.columns[name][:rows] for name in structure.sources}
        present = {name: ~np.isnan(values) for name, values in columns.items()}
        if not structure.arx:
            # With lags, a value serves other rows too; without, it goes with its row.
            complete: Any = np.all([*present.values(), ~structure.weightless(columns)], axis=0)
            present = dict.fromkeys(present, complete)
        return {
            name: columns[name][present[name]].mean().item() if present[name].any() else 0.0
            for name, role in structure.sources.items()
            if role.removeprefix("data.") not in structure.scales
        }


def ranges_of(structure: Structure, columns: Columns, earlier: Ranges | None = None) -> Ranges:
    """The least and the greatest value of each lagged column, `earlier` ones included."""
    ranges = dict(earlier or {})
    for name in dict.fromkeys(lag.column for lag in structure.terms.places):
        values = np.append(columns[name].real, ranges.get(name, ()))
        if not np.isnan(values).all():
            ranges[name] = (float(np.nanmin(values)), float(np.nanmax(values)))
    return ranges
