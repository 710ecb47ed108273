"""The CSV file with a measured run's estimates for every row."""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, Self

from rlslab.text import spreadsheet_safe

if TYPE_CHECKING:
    import pandas as pd


class RowsFile:
    """A context and a callback for `on_rows`. The file appears only when the run has ended."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._draft = path.with_suffix(".part")
        self._file: BinaryIO | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if self._file is not None:
            self._file.close()
            if kind is None:
                self._draft.replace(self.path)
            self._draft.unlink(missing_ok=True)

    def __call__(self, frame: "pd.DataFrame") -> None:
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        if self._file is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._draft.open("wb")
            heading = io.StringIO()
            names = (spreadsheet_safe(str(name)) for name in frame.columns)
            csv.writer(heading, lineterminator="\n").writerow(names)
            self._file.write(heading.getvalue().encode(errors="replace"))
        columns = [pa.array(_writable(values), from_pandas=True) for _, values in frame.items()]
        table = pa.table(columns, names=[str(i) for i in range(len(columns))])
        options = arrow_csv.WriteOptions(include_header=False, quoting_style="none")
        arrow_csv.write_csv(table, self._file, options)


def _writable(values: "pd.Series") -> "pd.Series":
    """Arrow has no complex numbers, and would give every time stamp nine decimals."""
    if values.dtype.kind not in "cM":
        return values
    return values.astype(str).str.strip("()").where(values.notna())
