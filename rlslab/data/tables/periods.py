"""Quarters and months as time stamps, respelled as their first day."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rlslab.data.tables.cells import shown
from rlslab.data.tables.numbers import Place
from rlslab.errors import InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PERIOD = r"(?i)^(\d{4}\W?[QM]\d\d?|Q\d\W?\d{4})$"
_RESPELLINGS = (
    (r"(?i)^(Q\d)\W?(\d{4})$", r"\2\1"),
    *((rf"(?i)^(\d{{4}})\W?Q0?{q + 1}$", rf"\1-{3 * q + 1:02}-01") for q in range(4)),
    (r"(?i)^(\d{4})\W?M(\d)$", r"\1-0\2-01"),
    (r"(?i)^(\d{4})\W?M(\d\d)$", r"\1-\2-01"),
)
_SHORT_MONTH = re.compile(rf"({'|'.join(_MONTHS)})[a-z]*[-/ ](\d\d)", re.IGNORECASE | re.ASCII)


def respell_periods(text: pa.Array, place: Place) -> tuple[pa.Array, str | None]:
    """2020 Q1, 2020M01 and Jan-20 as 2020-01-01, and a warning where a century was assumed."""
    if _SHORT_MONTH.fullmatch(text[0].as_py()):
        return _short_months(text.to_pylist(), place)
    if pc.any(pc.match_substring_regex(text, _PERIOD)).as_py():
        for pattern, replacement in _RESPELLINGS:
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
