"""Rows of empty cells among the data: lost samples, or only spacing."""

import re
from dataclasses import replace

import numpy as np

from rlslab.data.tables.cells import counted
from rlslab.data.tables.outline import Outline
from rlslab.data.tables.spacing import check_spacing
from rlslab.data.tables.table import Table
from rlslab.errors import InputError

_CLOCK_NAME = re.compile(r"^t\b|time|date|stamp|zeit|datum|index|sample|year", re.IGNORECASE)


def settle_empty_rows(table: Table, empty: np.ndarray, outline: Outline) -> Table:
    """A row of empty cells is a lost sample, unless a clock or a counter runs on across it."""
    if not empty.any() or not outline.numeric:
        return table
    kept = np.flatnonzero(~empty)
    lines = np.arange(1, table.rows + 1) if table.lines is None else table.lines
    closed = replace(
        table,
        rows=len(kept),
        fetch=lambda indices: [column.take(kept) for column in table.fetch(indices)],
        fetch_numbers=None,
        lines=lines[kept],
        account=[*table.account, counted(int(empty.sum()), "empty row") + " skipped"],
    )
    clocks = [column for column in outline.numeric if _CLOCK_NAME.search(table.names[column])]
    for column in dict.fromkeys([outline.numeric[0], *clocks[:3]]):
        try:
            times = closed.times([table.names[column]]).values
        except InputError:
            continue
        step, complaints = check_spacing(times, "", closed.place)
        if step and not complaints and len(kept) > 3 and not np.isnan(times).any():
            return closed
    return replace(
        table, account=[*table.account, counted(int(empty.sum()), "empty row") + " kept as missing"]
    )
