"""`data=file`: a measured table as a regression, an autoregression or an ARX model."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rlslab.data import file_settings as kinds
from rlslab.data.base import Measured, Recording
from rlslab.data.logger_codes import code_warnings
from rlslab.data.regressors import Columns, Regression, usable
from rlslab.data.tables import limits
from rlslab.data.tables.options import ReadOptions
from rlslab.errors import InputError
from rlslab.registry import register
from rlslab.settings import flag, integer, number

if TYPE_CHECKING:
    from rlslab.data.tables.table import Table


@register("file")
class File(Measured):
    """Your own table (text, Excel, Parquet, NumPy or MATLAB) as a regression or an ARX model."""

    path = kinds.file_path("the file to read")
    y = kinds.one_name("the column to explain; without a header, columns are c1, c2, …")
    x = kinds.name_list("columns that are regressors as they stand")
    u = kinds.name_list("input columns of an ARX model")
    na = integer(0, "how many past values of y are regressors")
    nb = kinds.per_input("how many values of each input are regressors", at_least=1)
    nk = kinds.per_input("the delay of each input, in rows", at_least=0)
    intercept = flag(True, "fit a constant, named const")
    demean = flag(False, "subtract each column's mean over the fitted rows")
    degree = integer(1, "use the powers of each x column up to this one", at_least=1)
    instruments = kinds.name_list("every instrument but the intercept")
    weights = kinds.one_name("a column of relative weights; 0 leaves a row out")
    noise_var = kinds.one_name("a column with the variance of each row's noise")
    time = kinds.name_list("the column of time stamps, or a date and a time column")
    sample_time = number(None, "the time between rows, if not that of data.time", above=0)
    missing = kinds.markers("numbers or words that mean missing, besides blank, NA and #N/A")
    holdout = number(0.0, "the share of rows at the end that is only scored", at_least=0, below=1)
    sep = kinds.separator("the separator of a text file (comma, semicolon, tab, space, pipe)")
    decimal = kinds.digit_mark("the decimal mark", ("point", "comma"))
    thousands = kinds.digit_mark("the thousands mark", ("comma", "point", "space", "apostrophe"))
    encoding = kinds.text_encoding("the encoding of a text file, such as cp1252")
    header = kinds.optional_flag("whether the first line after data.skip names the columns")
    skip = integer(0, "how many lines to ignore at the top")
    dayfirst = kinds.optional_flag("whether 01/02/2024 is the first of February")
    sheet = kinds.one_name("the sheet of a workbook, by name or by number from 1")
    variable = kinds.one_name("the matrix or struct of a .mat or .npz file")

    @classmethod
    def example_settings(cls, folder: Path) -> dict[str, Any]:
        path = folder / "example.csv"
        table = np.random.default_rng(0).standard_normal((120, 2))
        np.savetxt(path, table, delimiter=",", header="u,y", comments="")
        return {"path": str(path), "y": "y", "u": ["u"], "na": 1}

    def check(self) -> None:
        for key in ("nb", "nk"):
            orders = self.settings[key]
            if not self.u and orders != 1:
                raise InputError(f"data.{key} is set, but there is no input. Name it with data.u.")
            if isinstance(orders, list) and len(orders) != len(self.u):
                raise InputError(
                    f"data.{key} has {len(orders)} numbers, but data.u names {len(self.u)}. "
                    "Give one number for each input, or a single one for all."
                )
        if self.degree > 1 and not self.x:
            raise InputError("data.degree takes powers of data.x, which is empty. Name a column.")
        if len(self.time) > 2:
            raise InputError("data.time takes one column, or a date column and a time column.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError("data.decimal and data.thousands are the same mark. Change one.")
        if self.y in (*self.x, *self.u):
            raise InputError(
                f"'{self.y}' is both data.y and a regressor, so it would explain itself. "
                "For its own past values, set data.na."
            )

    def files(self) -> list[Path]:
        return [] if self.path is None else [Path(self.path).expanduser()]

    def read_options(self) -> ReadOptions:
        chosen = {field.name: self.settings[field.name] for field in fields(ReadOptions)}
        return ReadOptions(**{**chosen, "missing": tuple(self.missing)})

    def regression(self) -> Regression:
        """The model that the settings describe."""
        if self.y is None:
            raise InputError("data.y is not set. Name the column to explain, as in data.y=speed.")

        def for_each_input(orders: int | list[int]) -> tuple[int, ...]:
            return tuple(orders) if isinstance(orders, list) else (orders,) * len(self.u)

        return Regression(
            self.y,
            tuple(self.x),
            tuple(self.u),
            self.na,
            for_each_input(self.nb),
            for_each_input(self.nk),
            self.intercept,
            self.degree,
            tuple(self.instruments),
            self.weights,
            self.noise_var,
        )

    def table(self, wanted: Sequence[str] = ()) -> "Table":
        """`wanted` names columns, y first, and helps to find their header."""
        from rlslab.data.tables.reader import read_table

        if self.path is None:
            raise InputError("data.path is not set. Name the file, as in data.path=log.csv.")
        return read_table(self.files()[0], self.read_options(), wanted)

    def load(self) -> Recording:
        if self.y is None:
            names = self.table().names
            raise InputError(
                f"data.y is not set. Name the column to explain: one of {', '.join(names[:30])}."
            )
        model = self.regression()
        table = self.table([*model.sources, *self.time])
        limits.check_regressors(table.rows, model.size + len(model.instruments), table.title)
        numbers = table.numbers(model.sources)
        model.refuse_faults(numbers.columns, table.place)
        held_out = self._held_out(table, model)
        means = model.means(numbers.columns, table.rows - held_out) if self.demean else {}
        samples = model.samples(numbers.columns, means)
        good = usable(samples)
        self._refuse_unusable(table, numbers.columns, good, held_out)
        weightless = int(model.weightless(numbers.columns)[model.lags :].sum())
        row_count = _row_count(good, weightless, model.lags, held_out)
        timing, time_warnings = self._timing(table, model.lags)
        account = ", ".join([*table.account, *numbers.account])
        codes = code_warnings(numbers.columns, self.missing)
        offset: Any = means.get(model.y, 0.0)
        return Recording(
            samples,
            model.names,
            model.y,
            reading=f"{table.title}: {account}; {row_count}",
            first_row=model.lags,
            holdout=held_out,
            arx=model.arx,
            output_offset=offset,
            warnings=(*codes, *table.warnings, *numbers.warnings, *time_warnings),
            **timing,
        )

    def _held_out(self, table: "Table", model: Regression) -> int:
        # A share of the table's rows, not of the samples: all orders hold out the same rows.
        held_out = round(self.holdout * table.rows)
        if table.rows <= model.lags:
            raise InputError(
                f"No row of {table.title} is usable: it has {table.rows}, and the lags take the "
                f"first {model.lags}. Lower data.na, data.nb or data.nk."
            )
        if self.holdout and not 0 < held_out < table.rows - model.lags:
            raise InputError(
                f"data.holdout={self.holdout:g} holds out {held_out} of {table.rows} rows, which "
                f"leaves none to {'fit' if held_out else 'score'}. Choose another share."
            )
        return held_out

    def _refuse_unusable(
        self, table: "Table", columns: Columns, good: np.ndarray, held_out: int
    ) -> None:
        if not good.any():
            empty = [name for name, values in columns.items() if np.isnan(values).all()]
            lack = "each lacks a value or a lag" + ", or has a weight of 0" * bool(self.weights)
            cause = f"column '{empty[0]}' has no value" if empty else lack
            raise InputError(
                f"No row of {table.title} is usable: {cause}. Check the columns and data.missing."
            )
        if not good[: len(good) - held_out].any():
            raise InputError(
                f"No row of {table.title} is usable before the held-out part. Lower data.holdout."
            )

    def _timing(self, table: "Table", lags: int) -> tuple[dict[str, Any], list[str]]:
        """The fields of a `Recording` that concern time, and any warnings about it."""
        from rlslab.data.tables.spacing import check_spacing

        if not self.time:
            return {"sample_time": self.sample_time}, []
        name, column = " ".join(self.time), table.times(self.time)
        times = column.values
        step, warnings = check_spacing(times, name, table.place)
        timing = {"times": times[lags:], "time_name": name, "sample_time": self.sample_time or step}
        return timing, [column.warning, *warnings] if column.warning else warnings


def _row_count(good: np.ndarray, weightless: int, lags: int, held_out: int) -> str:
    used = int(good.sum())
    details = {
        "held out": int(good[len(good) - held_out :].sum()),
        "with missing values": len(good) - used - weightless,
        "with a weight of 0": weightless,
        "to start the lags": lags,
    }
    listed = ", ".join(f"{count} {what}" for what, count in details.items() if count)
    return f"{used} of {len(good) + lags} rows used" + (f" ({listed})" if listed else "")
