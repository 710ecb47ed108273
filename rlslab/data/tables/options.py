"""What the user has said about how a table is written."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """None leaves a choice to the reader. Each field is the setting `data.FIELD`."""

    sep: str | None = None
    """One character; a space stands for any run of white space."""
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip: int = 0
    dayfirst: bool | None = None
    sheet: str | None = None
    variable: str | None = None
    missing: tuple[float | str, ...] = ()
