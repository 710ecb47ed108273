"""A file's records as a `Recording` to fit, or as the rows that a fitted model is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rlslab.data import entry_checks
from rlslab.data.base import Recording
from rlslab.data.entry_reading import renamed_columns
from rlslab.data.file_settings import seconds_in
from rlslab.data.logger_codes import code_warnings
from rlslab.data.records import Records, read_records
from rlslab.data.resampling import resampled
from rlslab.data.tables import limits, spacing
from rlslab.errors import InputError
from rlslab.inputs.samples import Samples
from rlslab.models.clock import Clock, Ending
from rlslab.models.columns import MeasuredColumns, recent_shape
from rlslab.models.elapsed import Times, forgets_in_time
from rlslab.models.structure import Structure
from rlslab.text import counted

if TYPE_CHECKING:
    from rlslab.data.file import File
    from rlslab.data.tables.table import Table
    from rlslab.models.model import Model

_NEEDS_TIMES = "data.resample needs the time of each row. Name its column with data.time."


@dataclass(frozen=True)
class FileReader:
    """The columns that a structure needs, in the rows that the settings choose."""

    data: "File"
    records: Records
    log: MeasuredColumns
    warnings: list[str]

    @classmethod
    def of(cls, data: "File", structure: Structure) -> "FileReader":
        if data.resample and not data.time:
            raise InputError(_NEEDS_TIMES)
        clock = Clock(tuple(data.time), record=data.record)
        tables, levels = data.fitted_tables(structure), structure.entries.text_levels
        rows = chosen_rows(data, tables)
        # Side by side, the shorter of two records ends in empty cells.
        trims = bool(data.validation_columns and not data.validation)
        records = read_records(tables, structure.sources, clock, (), rows, trims, levels)
        structure.refuse_faults(records.columns, records.place)
        codes = code_warnings(structure.entries.quantities(records.columns), data.missing)
        # A share of the table's rows, not of the samples: all orders hold out the same rows.
        fitted = records.rows - round(data.holdout * records.rows)
        if data.resample:
            records, fitted = resampled(records, structure.y, data.resample, fitted)
        else:
            records = _with_checked_times(records)
        width = structure.size + structure.instrument_count
        limits.check_regressors(records.rows, width, records.title)
        columns = entry_checks.with_entries(structure, records)
        entry_checks.refuse_held_out_levels(structure, records, fitted)
        records = entry_checks.with_summed_times(structure, records)
        log = MeasuredColumns(columns, fitted, data.demean, data.at_rest, starts=records.starts)
        records, log = _with_joined_times(records, log, data.sample_time)
        doubts = entry_checks.doubts(structure, records)
        reading = cls(data, records, log, [*codes, *records.warnings, *doubts])
        return reading._with_validation(structure) if data.has_validation else reading

    def recording(self, structure: Structure) -> Recording:
        log, records, clock = self.log, self.records, self.records.clock
        first_row, structure = log.first_row(structure), log.centred(structure)
        self._refuse_too_few(first_row)
        samples = log.samples(structure)
        fitted = log.fitted - first_row
        self._refuse_unusable(samples, fitted)
        joins = records.join_warnings(structure.y) if structure.lags and not clock.resamples else []
        labels = records.row_labels() if len(records.tables) > 1 or clock.record else []
        return Recording(
            samples,
            structure.names,
            structure.y,
            reading=f"{records.reading}; {self._row_count(structure, samples.usable, first_row)}",
            first_row=int(records.as_logged.source[0]) + first_row,
            holdout=len(samples.y) - fitted,
            times=None if records.times is None else records.times[first_row:],
            time_name=clock.name or None,
            arx=structure.arx,
            sample_time=self.data.sample_time or clock.step,
            output_offset=structure.offsets.get(structure.y, 0.0),
            warnings=(*self.warnings, *joins),
            structure=structure,
            log=log,
            missing=tuple(self.data.missing),
            # Held-out rows lie between the fitted ones and any that come later.
            clock=clock if log.fitted == log.rows else clock._replace(ending=Ending()),
            labels=[(name, values[first_row:]) for name, values in labels],
        )

    def _with_validation(self, structure: Structure) -> "FileReader":
        data, clock = self.data, self.records.clock._replace(ending=Ending())
        scored = structure.unscaled
        others = data.validation_columns
        hints = [others.get(name, name) for name in scored.sources]
        tables = data.tables(hints, "validation") if data.validation else self.records.tables
        renamed = renamed_columns(scored, others, tables[0].names)
        levels = {renamed[name]: own for name, own in scored.entries.text_levels.items()}
        wanted = {
            renamed[name]: role.replace(".", ".validation_") if renamed[name] != name else role
            for name, role in scored.sources.items()
        }
        # In the same table, the times are those that have been checked already.
        if not clock.resamples and not (data.validation and structure.lags):
            clock = clock._replace(columns=())
        optional = [*(() if clock.resamples else clock.columns), clock.record or ""]
        records = read_records(tables, wanted, clock, optional, trims=True, levels=levels)
        skipped = {renamed[name] for name in scored.entries.categories.values()}
        numbers = {name: v for name, v in records.columns.items() if name not in skipped}
        codes = code_warnings(numbers, data.missing)
        records = replace(records, columns={k: records.columns[v] for k, v in renamed.items()})
        scored.refuse_faults(records.columns, records.place)
        records = _on_clock(records, structure.y)
        columns = records.columns
        is_real = not any(map(np.iscomplexobj, self.log.columns.values()))
        if is_real and (name := next((k for k in columns if np.iscomplexobj(columns[k])), "")):
            raise InputError(
                f"Column '{renamed[name]}' of the validation record is complex, but the fitted "
                "rows are real. Check that both records hold the same quantities."
            )
        own = [w for w in records.warnings if data.validation or w not in self.warnings]
        warnings = [f"In the validation record: {w}" for w in (*codes, *own)]
        columns = {**entry_checks.with_entries(scored, records)}
        log = replace(self.log, validation=columns, validation_starts=records.starts)
        return replace(self, log=log, warnings=[*self.warnings, *warnings])

    def _refuse_too_few(self, first_row: int) -> None:
        rows, held_out = self.log.rows, self.log.rows - self.log.fitted
        longest = int(np.diff([0, *self.log.starts, rows]).max())
        if longest <= first_row:
            has = "its longest record has" if self.log.starts else "it has"
            check = "".join(
                f", or check data.{key}"
                for key in ("record", "resample")
                if self.data.settings[key]
            )
            raise InputError(
                f"No row of {self.records.title} is usable: {has} {longest}, and the lags take "
                f"the first {first_row}. Lower data.na, data.nb or data.nk{check}."
            )
        if self.data.holdout and not 0 < held_out < rows - first_row:
            raise InputError(
                f"data.holdout={self.data.holdout:g} holds out {held_out} of {rows} rows, which "
                f"leaves none to {'fit' if held_out else 'score'}. Choose another share."
            )

    def _refuse_unusable(self, samples: Samples, fitted: int) -> None:
        good, title = samples.usable, self.records.title
        if not good[: None if self.data.holdout else fitted].any():
            empty = [name for name, values in self.log.columns.items() if np.isnan(values).all()]
            weight = ", or has a weight of 0" if self.data.weights else ""
            lack = f"each lacks a value or a lag{weight}"
            cause = f"column '{empty[0]}' has no value" if empty else lack
            raise InputError(
                f"No row of {title} is usable: {cause}. Check the columns and data.missing."
            )
        if not good[:fitted].any():
            raise InputError(
                f"No row of {title} is usable before the held-out part. Lower data.holdout."
            )
        if self.log.validation is not None and not good[fitted:].any():
            raise InputError(
                "No row of the validation record is usable: each lacks a value or a lag. "
                "Check its columns and data.missing."
            )

    def _row_count(self, structure: Structure, usable: np.ndarray, first_row: int) -> str:
        log, logged = self.log, self.records.as_logged
        good, validated = np.split(usable, [log.rows - first_row])
        is_early = np.zeros(log.rows, bool)
        for start in log.starts:
            is_early[start : start + structure.lags] = True
        is_early = is_early[first_row:] & ~good
        used, weightless = good.sum(), structure.weightless(log.columns)[first_row:] & ~is_early
        outside = logged.offsets[-1] - logged.rows if self.data.rows else 0
        details = {
            "held out": good[log.fitted - first_row :].sum(),
            "with missing values": len(good) - used - weightless.sum() - is_early.sum(),
            "with a weight of 0": weightless.sum(),
            "to start the lags": first_row + is_early.sum(),
            "outside data.rows": 0 if self.records.logged else outside,
        }
        listed = ", ".join(f"{count} {what}" for what, count in details.items() if count)
        total = log.rows + details["outside data.rows"]
        counts = f"{used} of {total} rows used" + (f" ({listed})" if listed else "")
        scored = counted(validated.sum(), "row", thousands="")
        return f"{counts}; {scored} for validation" if len(validated) else counts


def read_for_model(
    data: "File",
    model: "Model",
    names: Sequence[str],
    optional: Sequence[str] = (),
    follows: bool = False,
) -> Records:
    """The named columns, with those of `optional` that a table has, laid out as the fitted rows.

    The output comes first, and is empty where it is not read. The model's columns of times and of
    records are used where the tables have them, unless `data` names others. `follows` says that
    the rows come after those that the model has taken.
    """
    structure, clock = model.structure, _clock_with(data, model)
    wanted = dict.fromkeys(sorted([*names, *optional], key=structure.y.__ne__), "in the model")
    named = [*names, *data.time, data.record, *(clock.columns if data.resample else ())]
    may_lack = {*optional, *clock.columns, clock.record or ""} - {*named}
    tables, levels = data.tables([*wanted, *data.time]), structure.entries.text_levels
    records = read_records(tables, wanted, clock, may_lack, levels=levels)
    absent = dict.fromkeys(structure.sources, np.full(records.rows, np.nan))
    structure.refuse_faults(absent | records.columns, records.place)
    labels = {records.label(0), clock.ending.label} - {None}
    columns = {structure.y: absent[structure.y], **records.columns}
    records = replace(records, columns=columns, follows=follows and len(labels) < 2)
    if recent_shape(structure)[0] or clock.resamples:
        records = _on_clock(records, structure.y)
        is_checked = structure.lags and not (records.logged or follows)
        joins = records.join_warnings(structure.y) if is_checked else []
        own = records.warnings
        own = spacing.in_time(own, structure.lags) if forgets_in_time(model.estimator) else own
        records = replace(records, warnings=[*own, *joins])
    if not structure.expressions:
        return records
    # A table without the output only holds the inputs of a forecast.
    is_same_log = len(labels) < 2 and (not follows or structure.y in names)
    return entry_checks.checked_for_model(model, records, is_same_log)


def _with_joined_times(
    records: Records, log: MeasuredColumns, step: float | None
) -> tuple[Records, MeasuredColumns]:
    """The log with the times for an estimator, and the clock as it is after the fitted rows."""
    times, clock = records.plain_times, records.clock
    if times is None and step:
        times = Times.counted(records.rows, step, clock)
    if times is None:
        return records, log
    fitted = times._replace(values=times.values[: log.fitted])
    records = replace(records, clock=fitted.joined(log.fitted_part().starts, clock)[1])
    return records, replace(log, times=times.joined(log.starts, clock)[0].stamps)


def _clock_with(data: "File", model: "Model") -> Clock:
    """The model's, with what the settings say of these tables."""
    clock = model.clock_for(data.time)
    clock = clock._replace(record=data.record or clock.record)
    if data.resample is None or data.resample is False:
        return clock._replace(resamples=clock.resamples and data.resample is None)
    if not clock.columns:
        raise InputError(_NEEDS_TIMES)
    step = seconds_in(data.resample) if isinstance(data.resample, str) else data.resample
    if step is True and not clock.step:
        raise InputError("The model has no sample time. Give data.resample the step of its rows.")
    if step is not True and clock.step and abs(step / clock.step - 1) > spacing.TOLERANCE:
        raise InputError(
            f"data.resample={data.resample} does not suit the model, whose rows are "
            f"{clock.step:g} apart. Set data.resample=true for that step."
        )
    return clock._replace(resamples=True, step=clock.step if step is True else step)


def _on_clock(records: Records, y: str) -> Records:
    """Resampled, or else checked, for a model that was fitted with the records' clock."""
    if records.clock.resamples and records.clock.step and records.times is not None:
        return resampled(records, y, records.clock.step, records.rows)[0]
    return _with_checked_times(records)


def _with_checked_times(records: Records) -> Records:
    """With their own step and ending in the clock, and warnings where lags cannot count them."""
    clock, times = records.clock, records.times
    if times is None:
        return replace(records, clock=clock._replace(ending=Ending(records.label(-1))))
    step, warnings = spacing.check_spacing(times, clock.name, records.place, records.starts)
    last, before = float(spacing.as_seconds(times[-1:])[0]), clock.ending.time
    # A single row is judged by the time before it.
    if records.follows and records.rows == 1 and before is not None and last > before:
        step = last - before
    other = spacing.other_spacing_warning(clock.name, step, clock.step) if step else []
    ending = Ending(records.label(-1), None if np.isnan(last) else last)
    clock = clock._replace(step=step, ending=ending)
    return replace(records, clock=clock, warnings=[*records.warnings, *other, *warnings])


def chosen_rows(data: "File", tables: Sequence["Table"]) -> slice:
    first, last = data.settings["rows"] or (1, None)
    rows = sum(table.rows for table in tables)
    has = f"{tables[0].title} has" if len(tables) == 1 else "the tables have"
    if max(first, last or 0) > rows:
        raise InputError(
            f"data.rows reaches row {max(first, last or 0)}, but {has} {rows} rows of data. "
            "For all from row N on, write data.rows=[N,null]."
        )
    return slice(first - 1, last)
