"""Warnings that rows which were taken for a header or for units may be samples."""

import re
from collections.abc import Sequence

from rlslab.data.tables.cells import shown

_FAULT = re.compile(
    r"\W*(err|fail|fault|bad|invalid|missing|no ?data|time ?out|over(flow|load|range)|ovf)",
    re.IGNORECASE,
)


def header_warning(cells: Sequence[str]) -> str:
    return (
        f"the data begin here, and {shown(' '.join(cells))} above was read as the header, since "
        "it holds a name that you gave. If it is a sample, name the columns c1, c2, …; if not, "
        "confirm with data.header=true (and data.skip for lines above it)."
    )


def units_warning(header: Sequence[str], units: Sequence[Sequence[str]]) -> str | None:
    """Each row is given by its cells in the columns of numbers."""
    # A ruler of dashes is no sample.
    worded = [row for row in units if any(map(str.isalnum, "".join(row)))]
    if not worded:
        return None
    first = shown(" ".join(worded[0]))
    if len(worded) > 1:
        return (
            f"the data begin here, and {len(worded)} rows above, from {first} on, were read as "
            "units. If they are bad samples, list their words in data.missing."
        )
    cells = worded[0]
    # With no second column to confirm it, a unit looks just like a spoilt first value.
    is_alone = len(cells) == 1 and re.match(r"[^\W\d]{3}", cells[0])
    if is_alone or list(cells) == list(header) or any(map(_FAULT.match, cells)):
        return (
            f"the data begin here, and {first} above was read as a unit. "
            "If it marks a missing value, list it in data.missing."
        )
    return None
