"""From a path to a `Table`."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from rlslab.data.tables.options import ReadOptions
from rlslab.data.tables.table import Table
from rlslab.errors import InputError


def read_table(path: Path, options: ReadOptions, wanted: Sequence[str] = ()) -> Table:
    if not path.is_file():
        raise InputError(f"The file '{path}' does not exist. Check data.path.")
    first = path.read_text().partition("\n")[0]
    sep = next((mark for mark in ";," if mark in first), r"\s+")
    named = not first.strip()[:1].isdigit() and first.strip()[:1] != "-"
    frame = pd.read_csv(path, sep=sep, header=0 if named else None, dtype=str, na_filter=False)
    names = list(frame) if named else [f"c{i + 1}" for i in range(frame.shape[1])]

    def fetch(indices: list[int]) -> list[object]:
        return [frame.iloc[:, i].to_numpy(dtype=object) for i in indices]

    return Table(path.name, names, len(frame), fetch, options, ["text"])
