"""From a table's columns to a `MeasuredColumns` of them, and from that to a `Recording`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rlslab.data.base import Recording
from rlslab.data.logger_codes import code_warnings
from rlslab.data.tables import limits
from rlslab.errors import InputError
from rlslab.inputs.samples import Samples
from rlslab.models.columns import MeasuredColumns
from rlslab.models.model_file import Clock
from rlslab.models.structure import Columns, Structure
from rlslab.text import counted

if TYPE_CHECKING:
    from rlslab.data.file import File
    from rlslab.data.tables.table import Table


@dataclass(frozen=True)
class FileReader:
    """The columns that a structure needs, in the rows that the settings choose."""

    data: "File"
    table: "Table"
    rows: slice
    log: MeasuredColumns
    account: list[str]
    warnings: list[str]

    @classmethod
    def of(cls, data: "File", structure: Structure) -> "FileReader":
        table = data.table([*structure.sources, *data.time])
        limits.check_regressors(
            table.rows, structure.size + structure.instrument_count, table.title
        )
        numbers, rows = table.numbers(structure.sources), _chosen_rows(data, table)
        if data.validation_columns and not data.validation:
            # Side by side, the shorter of two records ends in empty cells.
            rows = slice(rows.start, max(min(rows.stop, _length(numbers.columns)), rows.start + 1))
        columns = {name: values[rows] for name, values in numbers.columns.items()}
        structure.refuse_faults(columns, lambda row: table.place(rows.start + row))
        count = rows.stop - rows.start
        # A share of the table's rows, not of the samples: all orders hold out the same rows.
        log = MeasuredColumns(
            columns, count - round(data.holdout * count), data.demean, data.at_rest
        )
        warnings = [*code_warnings(columns, data.missing), *table.warnings, *numbers.warnings]
        reading = cls(data, table, rows, log, [*table.account, *numbers.account], warnings)
        return reading._with_validation(structure) if data.has_validation else reading

    def recording(self, structure: Structure) -> Recording:
        log, title = self.log, self.table.title
        first_row, structure = log.first_row(structure), log.centred(structure)
        self._refuse_too_few(first_row)
        samples = log.samples(structure)
        fitted = log.fitted - first_row
        self._refuse_unusable(samples, fitted)
        timing, time_warnings = self._timing(first_row)
        counts = self._row_count(structure, samples.usable, first_row)
        return Recording(
            samples,
            structure.names,
            structure.y,
            reading=f"{title}: {', '.join(self.account)}; {counts}",
            first_row=self.rows.start + first_row,
            holdout=len(samples.y) - fitted,
            arx=structure.arx,
            output_offset=structure.offsets.get(structure.y, 0.0),
            warnings=(*self.warnings, *time_warnings),
            structure=structure,
            log=log,
            missing=tuple(self.data.missing),
            **timing,
        )

    def refuse_unusable(self, structure: Structure) -> None:
        """With the message that a run would give."""
        self.recording(structure)

    def _with_validation(self, structure: Structure) -> "FileReader":
        scored = replace(structure, instruments=(), weights=None, noise_var=None, reference=None)
        renamed = {name: self.data.validation_columns.get(name, name) for name in scored.sources}
        wanted = {
            renamed[name]: role.replace(".", ".validation_") if renamed[name] != name else role
            for name, role in scored.sources.items()
        }
        table = self.data.validation_table([*wanted]) if self.data.validation else self.table
        numbers = table.numbers(wanted)
        length = _length(numbers.columns)
        columns = {name: numbers.columns[renamed[name]][:length] for name in renamed}
        scored.refuse_faults(columns, table.place)
        is_real = not any(map(np.iscomplexobj, self.log.columns.values()))
        if is_real and (name := next((k for k in columns if np.iscomplexobj(columns[k])), "")):
            raise InputError(
                f"Column '{renamed[name]}' of the validation record is complex, but the fitted "
                "rows are real. Check that both records hold the same quantities."
            )
        codes = code_warnings({renamed[k]: v for k, v in columns.items()}, self.data.missing)
        own = table.warnings if table is not self.table else []
        warnings = [f"In the validation record: {w}" for w in (*codes, *own, *numbers.warnings)]
        log = replace(self.log, validation=columns)
        return replace(self, log=log, warnings=[*self.warnings, *warnings])

    def _refuse_too_few(self, first_row: int) -> None:
        rows, held_out = self.log.rows, self.log.rows - self.log.fitted
        if rows <= first_row:
            raise InputError(
                f"No row of {self.table.title} is usable: it has {rows}, and the lags take the "
                f"first {first_row}. Lower data.na, data.nb or data.nk."
            )
        if self.data.holdout and not 0 < held_out < rows - first_row:
            raise InputError(
                f"data.holdout={self.data.holdout:g} holds out {held_out} of {rows} rows, which "
                f"leaves none to {'fit' if held_out else 'score'}. Choose another share."
            )

    def _refuse_unusable(self, samples: Samples, fitted: int) -> None:
        good, title = samples.usable, self.table.title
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

    def _timing(self, first_row: int) -> tuple[dict[str, Any], list[str]]:
        """The fields of a `Recording` that concern time, and any warnings about it."""
        from rlslab.data.tables.spacing import check_spacing

        data, table, start = self.data, self.table, self.rows.start
        if not data.time:
            return {"sample_time": data.sample_time}, []
        name, column = " ".join(data.time), table.times(data.time)
        times = column.values[self.rows]
        step, warnings = check_spacing(times, name, lambda row: table.place(start + row))
        sample_time = data.sample_time or step
        timing = {"times": times[first_row:], "time_name": name, "sample_time": sample_time}
        timing["clock"] = step and Clock(tuple(data.time), step)
        return timing, [column.warning, *warnings] if column.warning else warnings

    def _row_count(self, structure: Structure, usable: np.ndarray, first_row: int) -> str:
        log = self.log
        good, validated = np.split(usable, [log.rows - first_row])
        used, weightless = good.sum(), structure.weightless(log.columns)[first_row:].sum()
        details = {
            "held out": good[log.fitted - first_row :].sum(),
            "with missing values": len(good) - used - weightless,
            "with a weight of 0": weightless,
            "to start the lags": first_row,
            "outside data.rows": (self.table.rows - log.rows) * bool(self.data.rows),
        }
        listed = ", ".join(f"{count} {what}" for what, count in details.items() if count)
        total = self.table.rows if self.data.rows else log.rows
        counts = f"{used} of {total} rows used" + (f" ({listed})" if listed else "")
        scored = counted(validated.sum(), "row", thousands="")
        return f"{counts}; {scored} for validation" if len(validated) else counts


def _chosen_rows(data: "File", table: "Table") -> slice:
    first, last = data.settings["rows"] or (1, None)
    if max(first, last or 0) > table.rows:
        raise InputError(
            f"data.rows reaches row {max(first, last or 0)}, but {table.title} has {table.rows} "
            f"rows of data. For all from row N on, write data.rows=[N,null]."
        )
    return slice(first - 1, last or table.rows)


def _length(columns: Columns) -> int:
    """Without the rows at the end that have no value at all."""
    present = np.logical_or.reduce([~np.isnan(values) for values in columns.values()])
    return len(np.trim_zeros(present, "b"))
