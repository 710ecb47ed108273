"""`data=file`: a measured table as a regression, an autoregression or an ARX model."""

import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rlslab.data import file_settings as kinds
from rlslab.data.base import Measured, Recording
from rlslab.data.entry_reading import possible_columns, possible_expressions, resolved_in
from rlslab.data.file_reading import FileReader, chosen_rows
from rlslab.data.tables.options import ReadOptions
from rlslab.errors import InputError
from rlslab.models.structure import Structure
from rlslab.registry import register
from rlslab.settings import flag, integer, number

if TYPE_CHECKING:
    from rlslab.data.tables.table import Table

TABLE_KEYS = ("path", "validation")


@register("file")
class File(Measured):
    """Your own table, from text, Excel, Parquet, NumPy, MATLAB or WAV."""

    path = kinds.file_paths("the file to read, or a list with a file for each record")
    y = kinds.one_name("the column to explain; without a header, columns are c1, c2, …")
    x = kinds.name_list("regressors: columns, or expressions such as a*b, lag(y,7) and C(shift)")
    u = kinds.name_list("inputs of an ARX model: columns, or expressions such as sign(v)")
    na = integer(0, "how many past values of y are regressors")
    nb = kinds.per_input("how many values of each input are regressors", at_least=1)
    nk = kinds.per_input("the delay of each input, in rows", at_least=0)
    intercept = flag(True, "fit a constant, named const")
    demean = flag(False, "subtract each column's mean over the fitted rows")
    degree = integer(1, "use the powers of each x column up to this one", at_least=1)
    lag_degree = integer(1, "use the powers of each lag up to this one", at_least=1, at_most=10)
    cross_terms = flag(False, "with data.lag_degree, use the products of different lags too")
    input_degree = integer(1, "use the powers of each input's lags", at_least=1, at_most=10)
    friction = flag(False, "use the sign of each input too, as dry friction needs")
    integrator = flag(False, "besides the data.na poles, the model has one at exactly 1")
    instruments = kinds.name_list("every instrument but the intercept")
    reference = kinds.one_name("the set point of a closed loop, whose lags serve as instruments")
    weights = kinds.one_name("a column of relative weights; 0 leaves a row out")
    noise_var = kinds.one_name("a column with the variance of each row's noise")
    time = kinds.name_list("the column of time stamps, or a date and a time column")
    sample_time = number(None, "the time between rows, if not that of data.time", above=0)
    resample = kinds.time_step("put the rows on an even grid with this step; true chooses it")
    record = kinds.one_name("the column that tells separate records of one plant apart")
    missing = kinds.markers("numbers or words that mean missing, besides blank, NA and #N/A")
    holdout = number(0.0, "the share of rows at the end that is only scored", at_least=0, below=1)
    rows = kinds.row_range("the first and the last row of data to use, as in [100, 2000]")
    at_rest = flag(False, "the plant starts from rest, which takes the place of the intercept")
    validation = kinds.file_paths("another file with the same columns, which is only scored")
    validation_y = kinds.one_name("the validation record's column for data.y")
    validation_u = kinds.name_list("its columns for data.u")
    validation_x = kinds.name_list("its columns for data.x")
    sep = kinds.separator("the separator of a text file (comma, semicolon, tab, space, pipe)")
    decimal = kinds.digit_mark("the decimal mark", ("point", "comma"))
    thousands = kinds.digit_mark("the thousands mark", ("comma", "point", "space", "apostrophe"))
    encoding = kinds.text_encoding("the encoding of a text file, such as cp1252")
    header = kinds.optional_flag("whether the first line after data.skip names the columns")
    skip = integer(0, "how many lines to ignore at the top")
    dayfirst = kinds.optional_flag("whether 01/02/2024 is the first of February")
    sheet = kinds.one_name("the sheet of a workbook, by name or by number from 1")
    variable = kinds.one_name("the matrix or struct of a .mat or .npz file")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle lacks the settings that were added after it was made."""
        defaults = {key: setting.default for key, setting in self.declared().items()}
        vars(self).update(state, _values=defaults | state["_values"])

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
            raise InputError(
                "data.degree takes powers of data.x, which is empty. Name a column, or for powers "
                "of the lags set data.lag_degree."
            )
        if self.lag_degree > 1 and not (self.na or self.u):
            raise InputError("data.lag_degree takes powers of lags. Give data.na or data.u.")
        if self.cross_terms and self.lag_degree == 1:
            raise InputError("data.cross_terms multiplies lags. Set data.lag_degree to 2 or more.")
        for key in ("input_degree", "friction"):
            if self.settings[key] != File.declared()[key].default and not self.u:
                raise InputError(f"data.{key} is set, but there is no input. Name it with data.u.")
        if self.reference and (self.instruments or not self.u):
            raise InputError(
                "data.reference gives the instruments of a plant in a closed loop. It needs "
                "data.u, and does not go with data.instruments."
            )
        if len(self.time) > 2:
            raise InputError("data.time takes one column, or a date column and a time column.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError("data.decimal and data.thousands are the same mark. Change one.")
        if self.y in (*self.x, *self.u):
            raise InputError(
                f"'{self.y}' is both data.y and a regressor, so it would explain itself. "
                "For its own past values, set data.na."
            )
        self._check_records()

    def _check_records(self) -> None:
        if self.resample and self.sample_time:
            raise InputError(
                "data.resample sets the time between rows. Leave out data.sample_time."
            )
        if self.record and self.record in (self.y, *self.time):
            raise InputError(
                f"'{self.record}' is data.record, so it cannot be data.y or data.time too. Name a "
                "column that has one label for all the rows of a record."
            )
        if self.at_rest and (self.demean or not self.u):
            raise InputError(
                "data.at_rest measures each column from its value before an input first moves. "
                "It needs data.u, and does not go with data.demean."
            )
        for role in ("u", "x"):
            own, other = self.settings[role], self.settings[f"validation_{role}"]
            if other and len(other) != len(own):
                raise InputError(
                    f"data.validation_{role} names {len(other)} columns, and data.{role} "
                    f"{len(own)}. Give one for each, in the same order."
                )
        if self.has_validation and self.holdout:
            raise InputError(
                "A validation record takes the place of held-out rows. Leave out data.holdout."
            )
        if self.validation_columns and not self.validation:
            for role in ("y", "u", "x"):
                if self.settings[role] and not self.settings[f"validation_{role}"]:
                    raise InputError(
                        f"The validation record lacks data.validation_{role}. Name its columns "
                        "for all of y, u and x, or its file with data.validation."
                    )

    @property
    def validation_columns(self) -> dict[str, str]:
        """For columns of the model, those that take their place in the validation record."""
        pairs = [(self.y or "", self.validation_y)] if self.validation_y else []
        pairs += zip(self.u, self.validation_u, strict=False)
        return dict(pairs) | dict(zip(self.x, self.validation_x, strict=False))

    @property
    def has_validation(self) -> bool:
        return bool(self.validation or self.validation_columns)

    def files(self) -> list[Path]:
        return [Path(path).expanduser() for key in TABLE_KEYS for path in self.paths(key)]

    def paths(self, key: str) -> list[str]:
        """The files that one of `TABLE_KEYS` names."""
        named = self.settings[key]
        # The command line leaves [log.csv] as it was typed, since a file may have such a name.
        if isinstance(named, str) and named[0] + named[-1] == "[]" and not os.path.lexists(named):
            return [named[1:-1]]
        return kinds.as_list(named)

    def read_options(self) -> ReadOptions:
        chosen = {field.name: self.settings[field.name] for field in fields(ReadOptions)}
        return ReadOptions(**{**chosen, "missing": tuple(self.missing)})

    def structure(self) -> Structure:
        """The model that the settings describe. The tables tell which entries are expressions."""
        structure = self._structure_of_columns()
        if not (self.paths("path") and possible_expressions(structure)):
            return structure
        tables = self.fitted_tables(structure)
        return resolved_in(structure, tables, chosen_rows(self, tables))

    def fitted_tables(self, structure: Structure) -> list["Table"]:
        """Asked for by the same names before and after `structure`, so that each is read once."""
        columns = possible_columns(structure)
        return self.tables([*columns, *self.time, *filter(None, [self.record])])

    def _structure_of_columns(self) -> Structure:
        if self.y is None:
            raise InputError("data.y is not set. Name the column to explain, as in data.y=speed.")
        chosen = {item.name: self.settings[item.name] for item in fields(Structure) if item.compare}
        for key in ("nb", "nk"):
            chosen[key] = (
                chosen[key] if isinstance(chosen[key], list) else [chosen[key]] * len(self.u)
            )
        chosen["intercept"] &= not self.at_rest
        given: Any = {key: tuple(v) if isinstance(v, list) else v for key, v in chosen.items()}
        return Structure(**given)

    def tables(self, wanted: Sequence[str] = (), key: str = "path") -> list["Table"]:
        """Those of a setting. `wanted` names columns, y first, and helps to find their header."""
        if not self.paths(key):
            raise InputError("data.path is not set. Name the file, as in data.path=log.csv.")
        return [self._table(path, wanted) for path in self.paths(key)]

    def _table(self, path: str, wanted: Sequence[str]) -> "Table":
        from rlslab.data.tables.reader import read_table

        return read_table(Path(path).expanduser(), self.read_options(), wanted, self.files())

    def refuse_no_output(self) -> None:
        if self.y is None:
            names = self.tables()[0].names
            raise InputError(
                f"data.y is not set. Name the column to explain: one of {', '.join(names[:30])}."
            )

    @classmethod
    def example_settings(cls, folder: Path) -> dict[str, Any]:
        path = folder / "example.csv"
        table = np.random.default_rng(0).standard_normal((120, 2))
        np.savetxt(path, table, delimiter=",", header="u,y", comments="")
        return {"path": str(path), "y": "y", "u": ["u"], "na": 1}

    def load(self) -> Recording:
        self.refuse_no_output()
        structure = self.structure()
        return FileReader.of(self, structure).recording(structure)
