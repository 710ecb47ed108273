"""What the rows of a table say against a model's expressions: domains, categories and sums."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rlslab.data.records import Records
from rlslab.data.tables import spacing
from rlslab.data.tables.cells import shown
from rlslab.errors import InputError
from rlslab.models.columns import Window
from rlslab.models.entries import Columns, EntryFault, unseen_level
from rlslab.models.structure import Structure
from rlslab.text import counted

if TYPE_CHECKING:
    from rlslab.models.model import Model

# A table continues a log if it begins within so many steps of its end.
_CONTINUING_STEPS = 10


def checked_for_model(model: "Model", records: Records, is_same_log: bool) -> Records:
    """With warnings and the times of the sums. Their times can only tell of the same log."""
    structure, blank = model.structure, np.full(records.rows, np.nan)
    values = np.column_stack([records.columns.get(name, blank) for name in structure.sources])
    starts = records.starts if records.follows else (0, *records.starts)
    _refuse(Window.of(structure, model.recent, values, starts).fault, records)
    restart = _restart_warning(model, records) if is_same_log else []
    return with_summed_times(structure, replace(records, warnings=[*records.warnings, *restart]))


def with_entries(structure: Structure, records: Records) -> Columns:
    columns, fault = structure.entries.worked_out(records.columns, records.starts)
    _refuse(fault, records)
    return columns


def _refuse(fault: EntryFault | None, records: Records) -> None:
    if fault:
        raise InputError(f"{records.place(fault.row)}: {fault.problem}. {fault.remedy}")


def refuse_held_out_levels(structure: Structure, records: Records, fitted: int) -> None:
    """Nothing could be learned about a category that only the held-out rows have."""
    for name in structure.entries.categories.values():
        values, levels = records.columns[name], structure.levels[name]
        is_new = ~np.isin(values, values[:fitted]) & ~np.isnan(values)
        if fitted and is_new.any():
            row = int(is_new.argmax())
            fault = unseen_level(row, _shown_level(structure, name, values[row]), name, levels)
            _refuse(replace(fault, remedy="It is only held out, so lower data.holdout."), records)


def _shown_level(structure: Structure, name: str, value: float) -> str:
    texts = structure.entries.text_levels.get(name)
    return shown(texts[int(value)]) if texts else f"{value:.15g}"


def doubts(structure: Structure, records: Records) -> list[str]:
    """Warnings about the rows that a model is to be fitted on."""
    return [*_lone_levels(structure, records), *_gaps_in_sums(structure, records)]


def _lone_levels(structure: Structure, records: Records) -> list[str]:
    warnings = []
    for name in structure.entries.categories.values():
        values = records.columns[name]
        _, firsts, counts = np.unique(values, True, return_counts=True, equal_nan=True)
        lone = firsts[(counts == 1) & ~np.isnan(values[firsts])]
        if 0 < len(lone) <= np.count_nonzero(counts > 2):
            warnings.append(
                f"{records.place(lone.min())}: no other row has "
                f"{_shown_level(structure, name, values[lone.min()])} in column '{name}', so it "
                "is a category by itself. Check its spelling."
            )
    return warnings


def _gaps_in_sums(structure: Structure, records: Records) -> list[str]:
    warnings = []
    for name in structure.entries.summed_columns:
        # Missing outputs at the end are those that a forecast is wanted for.
        is_lost = np.isnan(records.columns[name])
        is_lost[np.flatnonzero(~is_lost).max(initial=0) :] = False
        if is_lost.any():
            warnings.append(
                f"{records.place(int(is_lost.argmax()))}: '{name}' is missing, in "
                f"{counted(is_lost.sum(), 'row')} in all. Its running sum adds nothing there, so "
                "it may be off from then on. Fill those cells if you can."
            )
    return warnings


def with_summed_times(structure: Structure, records: Records) -> Records:
    """With the times in its clock that the running sums have added up after these rows."""
    if not structure.entries.sums:
        return records
    times = _seconds(records, slice(max(records.starts, default=0), None))
    if not len(times):
        return replace(records, clock=records.clock._replace(summed=()))
    anew = bool(records.starts) or not records.follows
    return replace(records, clock=records.clock.summing(times[0], times[-1], anew))


def _restart_warning(model: "Model", records: Records) -> list[str]:
    """If the table's times show that its sums begin otherwise than those of the fitted log."""
    clock, times = model.clock, _seconds(records, slice(min(records.starts, default=None)))
    if not (clock.summed and times):
        return []
    began, ended = clock.summed
    if records.follows and began <= times[0] < ended:
        return [
            f"The times of {records.title} lie within the log that the model has read, held-out "
            "rows included. Its running sums go on from that log's end, so they count these rows "
            "twice. Give only later rows, or fit again on the whole log."
        ]
    if records.follows or not began < times[0] <= ended + _CONTINUING_STEPS * (clock.step or 0):
        return []
    return [
        f"The times of {records.title} continue the fitted log, but a running sum starts from 0 "
        "at a table's first row. Give the log from its beginning, so that the sum is as fitted."
    ]


def _seconds(records: Records, rows: slice) -> list[float]:
    """The first and the last time in these rows, if they have any."""
    times = np.empty(0) if records.times is None else spacing.as_seconds(records.times[rows])
    times = times[~np.isnan(times)]
    return times[[0, -1]].tolist() if len(times) else []
