"""How a model's rows lie in time: their stamps, their step, their records, and where they ended."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Ending(NamedTuple):
    """The end of the rows that a model has taken. Times are numbers, or Unix time for dates."""

    label: str | None = None
    """That of the last record."""
    time: float | None = None
    due: float | None = None
    """With resampling, how long after `time` the next row of the grid is due."""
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
    summed: Sequence[float] = ()
    """The first and the last time of the rows that the model's running sums have added up."""
    elapsed: Sequence[Any] = ()
    """The last time that the estimator got, and by how much its record was moved, if known."""

    @property
    def name(self) -> str:
        return " ".join(self.columns)

    def summing(self, first: float, last: float, anew: bool) -> "Clock":
        """After further rows, with which the sums go on or start `anew`."""
        return self._replace(summed=(first if anew or not self.summed else self.summed[0], last))

    @classmethod
    def from_saved(cls, saved: Any) -> "Clock":
        """From the lists that JSON has made of it."""
        clock = cls(*saved or ())
        return clock._replace(columns=tuple(clock.columns), ending=Ending(*clock.ending))
