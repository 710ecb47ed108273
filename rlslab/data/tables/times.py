"""A column of time stamps in their usual spellings, quarters and months included."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.tseries.api import guess_datetime_format

from rlslab.data.tables.cells import CellReader, Kind, shown
from rlslab.data.tables.numbers import Notation, Place, as_text, read_numbers, where
from rlslab.errors import InputError

_DAY = 86400.0
_CLOCK = r"^(?P<a>\d+):(?P<b>[0-5]\d)(?::(?P<c>[0-5]\d))?(?P<part>\.\d+)? ?(?P<half>[AaPp][Mm])?$"
_YEAR_LAST = (
    r"^(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?(?P<year>\d{4}|\d\d)(?P<rest>\D.*|)$"
)
_RESPELLINGS = (
    (r"[\s\x{a0}\x{202f}]+", " "),
    (r"([ T]\d\d?)\.(\d\d)\.(\d\d)([.,]\d+)?$", r"\1:\2:\3\4"),
    (r"(:\d\d),(\d+)", r"\1.\2"),
    (r"(\d:\d\d:\d\d):(\d{3})$", r"\1.\2"),
    (r"^(\d{4})[/.](\d\d?)[/.](\d\d?)", r"\1-\2-\3"),
    (r"^(\d{4}) ?年 ?(\d\d?) ?月 ?(\d\d?) ?日", r"\1-\2-\3"),
    (r" ?(UTC|GMT)$", "Z"),
    (r"(:\d\d(?:\.\d+)?(?: [AP]M)?) [A-Z]{2,4}T$", r"\1"),
)
_ISO = r"^\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?$"
_HAS_OFFSET = r":\d\d(\.\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PERIOD = r"(?i)^(\d{4}\W?[QM]\d\d?|Q\d\W?\d{4})$"
_PERIOD_RESPELLINGS = (
    (r"(?i)^(Q\d)\W?(\d{4})$", r"\2\1"),
    *((rf"(?i)^(\d{{4}})\W?Q0?{q + 1}$", rf"\1-{3 * q + 1:02}-01") for q in range(4)),
    (r"(?i)^(\d{4})\W?M(\d)$", r"\1-0\2-01"),
    (r"(?i)^(\d{4})\W?M(\d\d)$", r"\1-\2-01"),
)
_SHORT_MONTH = re.compile(rf"({'|'.join(_MONTHS)})[a-z]*[-/ ](\d\d)", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class TimeColumn:
    values: np.ndarray
    warning: str | None = None
    is_clock: bool = False
    """Times of day or durations, which have become numbers of seconds."""

    @property
    def in_seconds(self) -> bool:
        return self.is_clock or self.values.dtype.kind == "M"


def read_times(columns: list[Any], notation: Notation, place: Place) -> TimeColumn:
    """Numbers, seconds for times of day, or datetime64. Stamps with an offset become UTC."""
    first = columns[0]
    if len(columns) == 1 and isinstance(first, np.ndarray):
        if first.dtype.kind == "M":
            return TimeColumn(_finest(first))
        if first.dtype.kind == "m":
            return TimeColumn(first / np.timedelta64(1, "s"), is_clock=True)
        if first.dtype.kind in "biufc":
            return TimeColumn(_from_numbers(first.real.astype(float), place))
    reader = CellReader(notation.options)
    text = _joined([as_text(column) for column in columns], reader)
    present = where(pc.not_equal(text, ""))
    probes = text.take(present[:: len(present) // 20 + 1]).to_pylist()
    # 01.02.2024 and 18.00.00 are no numbers, under either decimal mark.
    if 2 * sum(reader.kind(cell) is Kind.NUMBER for cell in probes) >= len(probes):
        numbers = read_numbers(first if len(columns) == 1 else text, notation, place, markers=False)
        return TimeColumn(_from_numbers(numbers.values.real, place))
    written = text.take(present)
    dated, warning = respell_periods(written, lambda row: place(present[row]))
    stamps = _read_stamps(dated, notation.options.dayfirst, lambda row: place(present[row]))
    if np.isnan(stamps).any():
        row = int(np.isnan(stamps).argmax())
        raise _bad_stamp(place(present[row]), written[row].as_py(), is_first=row == 0)
    times = np.full(len(text), "NaT" if stamps.dtype.kind == "M" else np.nan, stamps.dtype)
    times[present] = stamps
    return TimeColumn(times, warning, is_clock=times.dtype.kind != "M")


def _bad_stamp(place: str, cell: str, is_first: bool) -> InputError:
    if re.match(_YEAR_LAST, cell):
        fault = "is not a valid date" if is_first else "is not a date or a time like the others"
        remedy = "Fix it (2024-01-31 18:00:00 always works), check data.dayfirst"
    elif is_first:
        fault = "is the first time stamp, and is not a date or a time in a known form"
        remedy = (
            "Write the stamps like 2024-01-31 18:00:00, 31/01/2024, 31 Jan 2024, Jan 2024, "
            "2024 Q1, 2024M01, 18:00:00 or as numbers"
        )
    else:
        fault = "is not a date or a time like the others"
        remedy = "Fix it (2024-01-31 18:00:00 always works)"
    return InputError(f"{place}: {shown(cell)} {fault}. {remedy}, or leave out data.time.")


def _joined(parts: list[pa.Array], reader: CellReader) -> pa.Array:
    """The date and the time of day as one text; blank where either is missing."""
    words = pa.array(sorted(reader.missing_words), parts[0].type)
    missing = pc.is_in(pc.utf8_lower(parts[0]), words)
    text = parts[0]
    if len(parts) == 2:
        missing = pc.or_(missing, pc.is_in(pc.utf8_lower(parts[1]), words))
        date = pc.replace_substring_regex(text, r"[ T]00:00:00(\.0+)?$", "")
        clock = pc.replace_substring_regex(parts[1], r"^(\d\d?)$", r"\1:00")
        text = pc.binary_join_element_wise(date, clock, pa.scalar(" ", date.type))
    return pc.if_else(missing, pa.scalar("", text.type), text)


def _from_numbers(values: np.ndarray, place: Place) -> np.ndarray:
    """The numbers themselves, unless all are dates such as 20240131."""
    if np.isinf(values).any():
        raise InputError(f"{place(int(np.isinf(values).argmax()))}: the time is infinite. Fix it.")
    if ((values > 1800_00_00) & (values < 2200_00_00) & (values % 1 == 0)).all():
        dates = pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return _finest(dates.to_numpy())
    return values


def _read_stamps(text: pa.Array, dayfirst: bool | None, place: Place) -> np.ndarray:
    if not pc.all(pc.match_substring_regex(text, _ISO)).as_py():
        if pc.all(pc.match_substring_regex(text, r"^\d\d?\.\d\d\.\d\d$")).as_py():
            text = _dotted_clock(text)
        for pattern, replacement in _RESPELLINGS:
            text = pc.replace_substring_regex(text, pattern, replacement)
        if re.match(_CLOCK, text[0].as_py()):
            return _seconds(text)
        text = _year_first(text, dayfirst, place)
    zoned = pc.match_substring_regex(text, _HAS_OFFSET).to_numpy(zero_copy_only=False)
    stamps = _parse_dates(text)
    # Local time beside UTC would shift some rows by hours.
    stamps[zoned != zoned[0]] = np.datetime64("NaT", "us")
    return stamps


def _dotted_clock(text: pa.Array) -> pa.Array:
    """18.00.00 as 18:00:00, unless every cell can be a date such as 18.01.24."""
    if pc.all(pc.match_substring_regex(text, r"^(0?[1-9]|[12]\d|3[01])\.(0[1-9]|1[0-2])")).as_py():
        return text
    return pc.replace_substring(text, ".", ":")


def _field(parts: pa.StructArray, name: str) -> np.ndarray:
    """A group of a pattern as numbers; 0 where it is empty."""
    digits = pc.replace_substring_regex(parts.field(name), "^$", "0")
    return digits.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _seconds(text: pa.Array) -> np.ndarray:
    """Times of day as seconds since the first midnight."""
    parts = pc.extract_regex(text, _CLOCK)
    a, b, c, fraction = (_field(parts, name) for name in ("a", "b", "c", "part"))
    half = pc.utf8_lower(parts.field("half")).to_numpy(zero_copy_only=False)
    a = np.where(half == "", a, a % 12 + 12 * (half == "pm"))
    # 12:34.5 is minutes and seconds, as spreadsheets show short times.
    is_short = fraction.any() and not pc.any(pc.not_equal(parts.field("c"), "")).as_py()
    seconds = (60 * a + b if is_short else 3600 * a + 60 * b + c) + fraction
    seconds += _DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_DAY / 2)
    seconds[where(parts.is_null())] = np.nan
    return seconds


def _year_first(text: pa.Array, dayfirst: bool | None, place: Place) -> pa.Array:
    """Dates such as 31/01/2024 and 1/31/24, respelled as 2024-01-31."""
    parts = pc.extract_regex(text, _YEAR_LAST)
    rows = where(parts.is_valid())
    if not len(rows):
        return text
    a, b = _field(parts, "a"), _field(parts, "b")
    if dayfirst is None:
        days_first, days_second = np.count_nonzero(a > 12), np.count_nonzero(b > 12)
        # No country writes the month first with points.
        is_dotted = parts.field("mark")[rows[0]].as_py() == "."
        if not (days_first or days_second or is_dotted) and (a != b).any():
            row = int((a != b).argmax())
            raise InputError(
                f"{place(row)}: {shown(text[row].as_py())} is ambiguous. Set data.dayfirst=true "
                "if the day comes first, or data.dayfirst=false if the month does."
            )
        dayfirst = bool(days_first >= days_second)
    day, month = (pc.utf8_lpad(parts.field(n), 2, "0") for n in ("ab" if dayfirst else "ba"))
    year = pc.replace_substring_regex(parts.field("year"), r"^([0-6]\d)$", r"20\1")
    year = pc.replace_substring_regex(year, r"^(\d\d)$", r"19\1")
    dash, nothing = pa.scalar("-", text.type), pa.scalar("", text.type)
    rest = pc.utf8_ltrim(parts.field("rest"), ",.")
    respelled = pc.binary_join_element_wise(year, dash, month, dash, day, rest, nothing)
    return pc.if_else(parts.is_valid(), respelled, text)


def _parse_dates(text: pa.Array) -> np.ndarray:
    """NaT where a cell is no date. A format is tried on all cells that are left, for speed."""
    stamps = np.full(len(text), "NaT", "datetime64[us]")
    # Without three numbers or a year, a parser would fill in today's date.
    rows = where(pc.match_substring_regex(text, r"\d{4}|\d+\W*[A-Za-z]{3}[a-z]*\W*\d\d"))
    left = pd.Series(text.take(rows).to_numpy(zero_copy_only=False), index=rows, dtype=object)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for attempt in range(20):
            if left.empty:
                break
            form = _format_of(left.iloc[0]) if attempt else "ISO8601"
            if form is None:
                break
            parsed = pd.to_datetime(
                left, format=form, errors="coerce", utc=True, cache=False
            ).dropna()
            if attempt and left.index[0] not in parsed.index:
                break
            values = parsed.dt.tz_localize(None).to_numpy()
            if len(values) == len(text):
                return _finest(values.copy())
            stamps[parsed.index] = values
            left = left.drop(parsed.index)
    return _finest(stamps)


def _format_of(cell: str) -> str | None:
    """A format for this cell; never one that takes 2024-13-01 for the 13th of January."""
    if match := re.match(r"\d{4}-\d\d?-\d\d? \d\d?:\d\d(:\d\d)?(\.\d+)?( ?)[AaPp][Mm]$", cell):
        seconds = (":%S" if match[1] else "") + (".%f" if match[2] else "")
        return f"%Y-%m-%d %I:%M{seconds}{match[3]}%p"
    if not re.search(r"[A-Za-z]{3}", cell):
        return "%m/%Y" if re.fullmatch(r"\d\d?/\d{4}", cell) else None
    form = guess_datetime_format(cell)
    return form if form and "%Y" in form else "mixed"


def _finest(stamps: np.ndarray) -> np.ndarray:
    """In nanoseconds where they fit, so that every format gives the same array."""
    years = stamps[~np.isnat(stamps)].astype("datetime64[Y]").astype(int) + 1970
    fits = not len(years) or (years.min() > 1678 and years.max() < 2262)
    return stamps.astype("datetime64[ns]" if fits else "datetime64[us]")


def respell_periods(text: pa.Array, place: Place) -> tuple[pa.Array, str | None]:
    """2020 Q1, 2020M01 and Jan-20 as 2020-01-01, and a warning where a century was assumed."""
    if _SHORT_MONTH.fullmatch(text[0].as_py()):
        return _short_months(text.to_pylist(), place)
    if pc.any(pc.match_substring_regex(text, _PERIOD)).as_py():
        for pattern, replacement in _PERIOD_RESPELLINGS:
            text = pc.replace_substring_regex(text, pattern, replacement)
    return text, None


def _short_months(cells: list[str], place: Place) -> tuple[pa.Array, str]:
    """Jan-20 is January 2020 or the 20th of January; the other stamps must show which."""
    found = {
        row: match for row, cell in enumerate(cells) if (match := _SHORT_MONTH.fullmatch(cell))
    }
    months = np.array([_MONTHS.index(match[1].lower()) + 1 for match in found.values()])
    numbers = np.array([int(match[2]) for match in found.values()])
    new_month, new_number = np.diff(months) != 0, np.diff(numbers) != 0
    counts_months = (new_month & ~new_number).any() and not (new_number & ~new_month).any()
    first = f"{place(0)}: {shown(cells[0])}"
    if not counts_months and ((numbers >= 1) & (numbers <= 31)).all():
        raise InputError(
            f"{first} is ambiguous: the number may be a year or a day. Write the stamps with "
            "their full year, as in Jan 2020 or 2020-01-20, or leave out data.time."
        )
    years = numbers + np.where(numbers < 70, 2000, 1900)
    for row, year, month in zip(found, years, months, strict=True):
        cells[row] = f"{year}-{month:02}-01"
    return pa.array(cells, pa.large_string()), (
        f"{first} was read as the month {cells[0][:7]}. If that is wrong, write the stamps with "
        "their full year."
    )
