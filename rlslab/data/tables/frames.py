"""The columns of a DataFrame, in the form in which a file's reader gives them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rlslab.data.tables.arrays import from_arrow
from rlslab.data.tables.names import with_positions
from rlslab.errors import InputError


def columns_of(frame: Any) -> tuple[list[str], list[Any]]:
    """The names and a copy of the cells."""
    try:
        if isinstance(frame, Mapping) or getattr(getattr(frame, "dtype", None), "names", None):
            frame = pd.DataFrame(frame)
        if isinstance(frame, pd.DataFrame):
            named = [(name, _from_pandas(values)) for name, values in _with_index(frame)]
        else:
            table = pa.table(frame)
            named = list(zip(table.column_names, map(from_arrow, table.columns), strict=True))
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"This {type(frame).__name__} is not a table ({error}). Give a DataFrame or a dict of "
            "columns; for arrays, use from_arrays."
        ) from None
    names = with_positions([str(name) for name, _ in named], len(named))
    return names, [cells.copy() if isinstance(cells, np.ndarray) else cells for _, cells in named]


def _with_index(frame: pd.DataFrame) -> list[tuple[Any, pd.Series]]:
    levels = (frame.index.get_level_values(i) for i in range(frame.index.nlevels))
    kept = [level for level in levels if level.name is not None or level.dtype.kind in "Mm"]
    extra = [("index" if level.name is None else level.name, pd.Series(level)) for level in kept]
    return [*frame.items(), *((name, values) for name, values in extra if name not in frame)]


def _from_pandas(values: pd.Series) -> Any:
    if values.dtype.kind == "c":
        return values.to_numpy(complex)
    try:
        if not isinstance(values.dtype, pd.PeriodDtype):
            return from_arrow(pa.chunked_array([pa.array(values, from_pandas=True)]))
    except (pa.ArrowException, TypeError):
        pass
    # Periods, and cells of mixed types, are read from their text, as in a CSV file.
    return pa.array(values.astype(str).where(values.notna(), "").tolist(), pa.large_string())
