"""How large a table may be. Each limit is checked before the memory is taken."""

from rlslab.errors import InputError

MAX_BYTES = 2 * 1024**3
MAX_ROWS = 50_000_000
MAX_COLUMNS = 16_384
MAX_LINE = 1024**2
MAX_SHEET_CELLS = 50_000_000
MAX_REGRESSOR_VALUES = 500_000_000
# No measured table shrinks this much, so a packed file that does is refused sooner.
MAX_EXPANSION = 200
ANY_EXPANSION_BYTES = 256 * 1024**2

_REMEDY = "Split it, or feed its rows as text to `python -m rlslab stream`."


def check_size(size: int, title: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{title} is larger than the limit of {MAX_BYTES >> 20} MiB. {_REMEDY}")


def check_unpacked(unpacked: int, packed: int, title: str) -> None:
    allowed = min(MAX_BYTES, max(ANY_EXPANSION_BYTES, MAX_EXPANSION * packed))
    if unpacked > allowed:
        raise InputError(
            f"{title} unpacks to more than {allowed >> 20} MiB, the limit for a packed file of "
            f"its size. {_REMEDY}"
        )


def check_shape(rows: int, columns: int, title: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{title} has {columns} columns, and the limit is {MAX_COLUMNS}. "
            "Save it with a row for each sample, and only the columns that you need."
        )
    if rows > MAX_ROWS:
        raise InputError(f"{title} has {rows} rows, and the limit is {MAX_ROWS}. {_REMEDY}")


def check_line(length: int, place: str) -> None:
    if length > MAX_LINE:
        raise InputError(
            f"{place} is longer than the limit of {MAX_LINE} characters. "
            "Save the table with a line for each sample, and only the columns that you need."
        )


def check_sheet(rows: int, columns: int, title: str) -> None:
    if rows * columns > MAX_SHEET_CELLS:
        raise InputError(
            f"{title} has a sheet that spans {rows} rows and {columns} columns, and the limit is "
            f"{MAX_SHEET_CELLS} cells. Delete stray cells far from the table, or save it as CSV."
        )


def check_regressors(rows: int, width: int, title: str) -> None:
    if rows * width > MAX_REGRESSOR_VALUES:
        raise InputError(
            f"{title} gives {rows} rows of {width} regressors, and the limit is "
            f"{MAX_REGRESSOR_VALUES} values. {_REMEDY}"
        )
