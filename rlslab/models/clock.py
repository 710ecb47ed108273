"""How a model's rows lie in time: their stamps, their step, their records, and where they ended."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Ending(NamedTuple):
    """The end of the rows that a model has taken. Times are numbers, or Unix time for dates."""

    label: str | None = None
    """That of the last record."""
    time: float | None = None
    due: float | None = None
    """With resampling, the next time on the grid."""
    rows: Sequence[Sequence[str]] = ()
    """With resampling, the last rows as they were logged: the time, then each source, as text."""


class Clock(NamedTuple):
    """What a model looks for in a table, besides the columns of its terms."""

    columns: tuple[str, ...] = ()
    """Those of the time stamps."""
    step: float | None = None
    resamples: bool = False
    """Tables are put on a grid with this step."""
    record: str | None = None
    """The column that tells records apart."""
    ending: Ending = Ending()

    @property
    def name(self) -> str:
        return " ".join(self.columns)

    @classmethod
    def from_saved(cls, saved: Any) -> "Clock":
        """From the lists that JSON has made of it."""
        clock = cls(*saved or ())
        return clock._replace(columns=tuple(clock.columns), ending=Ending(*clock.ending))
