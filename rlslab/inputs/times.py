"""Time stamps and durations, from whatever users have them in."""

import datetime
import math
import re
import warnings
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.inputs import frames
from rlslab.inputs.rows import Stamps, to_numbers
from rlslab.settings import masks_as_nan, to_float

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NANOSECONDS = {
    "D": 86_400 * 10**9,
    "h": 3_600 * 10**9,
    "min": 60 * 10**9,
    "s": 10**9,
    "ms": 10**6,
    "us": 10**3,
    "ns": 1,
}
_RECENT_ROWS = 1000
_NUMERIC = ("integer", "floating", "mixed-integer-float", "integer-na", "decimal", "empty")


def read_times(value: Any, name: str = "times") -> Stamps:
    """One stamp, or one for each row."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "mM":
        value = value.filled(value.dtype.type("NaT"))
    value, is_zoned = masks_as_nan(value), None
    is_plain = isinstance(value, datetime.date | np.ndarray | np.generic) or frames.is_pandas(value)
    foreign: Any = None if is_plain else frames.as_narwhals(value)
    if hasattr(foreign, "to_list"):
        if hasattr(foreign.dtype, "time_zone"):
            is_zoned = foreign.dtype.time_zone is not None
        value = foreign.to_numpy()
    if isinstance(value, float | int | np.generic):
        value = np.array([value])
    if not (isinstance(value, np.ndarray) and value.dtype.kind in "ifmM"):
        try:
            value, is_zoned = _through_pandas(value, name)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"{name} must hold numbers, dates or durations, all of one kind. Convert text "
                "that is not like 2024-03-31 14:00 with pandas.to_datetime."
            ) from None
    if value.dtype.kind in "mM":
        # Months and years are of no fixed length, and a duration may be shorter than a day.
        common = np.result_type(value, np.dtype(f"{value.dtype.kind}8[s]"))
        return Stamps(value.astype(common, copy=False), is_zoned)
    return Stamps(value.astype(np.int64 if value.dtype.kind == "i" else float, copy=False))


def _through_pandas(value: Any, name: str) -> tuple[np.ndarray, bool | None]:
    import pandas as pd

    if isinstance(value, datetime.datetime):
        # A single one, as from `update`, needs no index.
        return np.array([pd.Timestamp(value).to_datetime64()]), value.tzinfo is not None
    if hasattr(value, "as_py"):
        value = value.as_py()
    index: Any = pd.Index(value if pd.api.types.is_list_like(value) else [value])
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    kind = pd.api.types.infer_dtype(index, skipna=True)
    if kind in _NUMERIC:
        is_whole = index.dtype.kind in "iu" and not index.hasnans
        return index.to_numpy(np.int64) if is_whole else to_numbers(index, name), None
    if kind.startswith("timedelta"):
        return pd.to_timedelta(index).to_numpy(), None
    if index.dtype.kind == "M":
        index = pd.DatetimeIndex(index)
        zones = {index.tz is not None}
    elif kind in ("string", "date", "datetime", "datetime64"):
        zones = {pd.Timestamp(item).tzinfo is not None for item in index.dropna()}
    else:
        raise TypeError
    if len(zones) > 1:
        raise InputError(f"Only some of {name} have a time zone. Give all of them one, or none.")
    dates = pd.to_datetime(index, utc=True, format="ISO8601", cache=False)
    return dates.tz_convert(None).to_numpy(), zones.pop() if zones else None


def times_in(index: Any) -> Stamps | None:
    """The dates or durations in a pandas index, or in the last of its levels that has any."""
    if index is None:
        return None
    import pandas as pd

    for place in reversed(range(index.nlevels)):
        level = index.get_level_values(place)
        if level.dtype.kind in "mM" or isinstance(level, pd.PeriodIndex):
            return read_times(level)
        if level.dtype.kind == "O" and len(level) and _ISO_DATE.match(str(level[0])):
            dates = pd.to_datetime(level, errors="coerce", format="ISO8601", utc=True)
            return Stamps(read_times(dates).values)
    return None


def backward_rows(times: np.ndarray, series: np.ndarray | None = None) -> np.ndarray:
    """The rows that are older than the last one with a time, within each run of `series`."""
    rows = np.flatnonzero(~np.isnan(times))
    is_backward = times[rows[1:]] < times[rows[:-1]]
    if series is not None:
        is_backward &= series[rows[1:]] == series[rows[:-1]]
    return rows[1:][is_backward]


def runs_backward(index: Any) -> bool:
    """Does a pandas index hold times that do?"""
    times = times_in(index)
    return times is not None and bool(len(backward_rows(times.values)))


def usual_step(times: np.ndarray) -> float:
    """The median of the latest steps that are above 0, in seconds for dates; or NaN."""
    steps = np.diff(times[-_RECENT_ROWS:])
    steps = steps / np.timedelta64(1, "s") if steps.dtype.kind == "m" else steps
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else math.nan


def parse_duration(value: Any) -> float | str:
    """For a setting: a number, or text that `length_of` reads."""
    expected = "a number above 0, or a length of time such as '30D', '12h' or '90s'."
    if isinstance(value, datetime.timedelta | np.timedelta64) or math.isnan(to_float(value)):
        length = _nanoseconds(value)
        if not length > 0:
            raise ValueError(expected)
        unit = next(unit for unit, size in _NANOSECONDS.items() if length % size == 0)
        return value if isinstance(value, str) else f"{length // _NANOSECONDS[unit]}{unit}"
    if not 0 < to_float(value) < math.inf:
        raise ValueError(expected)
    return to_float(value)


def length_of(duration: float | str) -> float:
    """A number as it is, and a length of time in nanoseconds."""
    return float(_nanoseconds(duration) if isinstance(duration, str) else duration)


def spelled_length(seconds: float) -> str:
    """To three digits, in the largest unit that it fills."""
    unit = next((unit for unit, size in _NANOSECONDS.items() if size <= 1e9 * seconds), "ns")
    return f"{float(f'{1e9 * seconds / _NANOSECONDS[unit]:.3g}'):g}{unit}"


def _nanoseconds(value: Any) -> int:
    """0 for what is no fixed length of time."""
    import pandas as pd

    if isinstance(value, str):
        # pandas would read "1,5h" and "1 5h" as 15 hours.
        if re.search(r",|\d\s+\d", value):
            return 0
    elif not isinstance(value, datetime.timedelta | np.timedelta64):
        return 0
    try:
        with warnings.catch_warnings(action="ignore"):
            return max(pd.Timedelta(value).value, 0)
    except (ValueError, OverflowError):
        return 0
