"""A forecast as a fan, after the outputs that it goes on from."""

from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.report.figures.shapes import PALETTE, Axis, Figure, Panel, Series

FEWEST_EARLIER_ROWS = 50


def fan(table: Any, measured: Any = None) -> Figure:
    """From a DataFrame of `Model.forecast`, or from one of the command `predict`."""
    columns = [*getattr(table, "columns", ())]
    if "forecast_low" in columns:
        # The rows' labels and the measured output come before the predictions.
        label, output = columns[: columns.index("prediction")][-2:]
        last = table["forecast"].last_valid_index()
        table = table.loc[:last].set_index(label)
        first = len(np.trim_zeros(table["forecast"].notna().to_numpy() == 0, "b"))
        measured = table[output].iloc[:first] if measured is None else measured
        table = table.iloc[first:][["forecast", "forecast_low", "forecast_high"]]
    elif {"forecast", "low", "high"} <= {*columns}:
        table = table[["forecast", "low", "high"]]
    else:
        raise InputError("This is no forecast. Give the DataFrame that Model.forecast returns.")
    times, (centre, low, high) = _positions(table.index), table.to_numpy(float).T
    series = [Series(times, centre, "forecast", PALETTE[0], "joined", band=(low, high))]
    if measured is not None:
        earlier = measured.iloc[-max(4 * len(table), FEWEST_EARLIER_ROWS) :]
        if (_positions(earlier.index).dtype.kind == "M") != (times.dtype.kind == "M"):
            raise InputError(
                "Only one of the two has dates. Give the outputs the times as an index."
            )
        series.append(Series(_positions(earlier.index), earlier.to_numpy(float), "measured"))
    axes = Axis(str(table.index.name or "row")), Axis(str(getattr(measured, "name", "") or ""))
    return Figure("forecast", "Forecast", "The band is its interval.", [Panel(*axes, series)])


def _positions(index: Any) -> np.ndarray:
    """Dates as the clock on the wall shows them; a CSV file has them as text."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind in "OU":
        index = pd.to_datetime(index)
    return np.asarray(index.tz_localize(None) if index.dtype.kind == "M" else index)
