"""What a sweep, a study or a search found."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from rlslab import report
from rlslab.errors import InputError
from rlslab.lab.search import Search
from rlslab.ranking.ranking import Ranking, rank
from rlslab.report.formulas import in_plain_text
from rlslab.report.summary import Summary, summary_of_rankings
from rlslab.result import Result
from rlslab.tracking.record import Record, Sweep

if TYPE_CHECKING:
    import matplotlib.figure
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Comparison:
    """The ranked runs of a comparison. Each set of data, or scenario, has its own ranking."""

    sweep: Sweep
    name: str = ""
    """The name under which the sweep is stored."""
    searches: list[Search] = field(default_factory=list)
    """One for each run with a setting of "best"."""
    runs: int = 0
    """How many runs it took, those of the searches included."""
    stored: int = 0
    reused: frozenset[str | None] = frozenset()
    """The ids of the runs that came from the store."""

    @property
    def records(self) -> list[Record]:
        return self.sweep.records

    @cached_property
    def rankings(self) -> list[Ranking]:
        return rank(self.records, self.sweep.rank_by)

    @property
    def results(self) -> list[Result]:
        """Every run's `Result`, in the order of `table`."""
        return [entry.record.result for ranking in self.rankings for entry in ranking.entries]

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each run, scenario by scenario and best first.

        The columns are `label`, `rank`, the error that is ranked as `score`, its `ratio` to the
        best run's with a 95% interval (`ratio_low`, `ratio_high`), then those of results.csv.
        """
        from rlslab.report.table import ranked_frame

        return ranked_frame(self.records, self.rankings)

    @property
    def best(self) -> Result:
        """The run with the lowest error. With several scenarios, it is the best on the first."""
        first = self.rankings[0].entries[0]
        if not first.is_clean:
            raise InputError(f"{self.rankings[0].verdict} See the columns status and error.")
        return first.record.result

    @property
    def recommended(self) -> Result:
        """The run with the fewest parameters among those not significantly worse than `best`."""
        return self.best and self.rankings[0].recommended.record.result

    @property
    def verdict(self) -> str:
        """The study's finding, or else a sentence that says which run won and by how much."""
        return self._summary.closing

    def plot(self, figure: str | None = None) -> "matplotlib.figure.Figure":
        """Draw one of the report's figures with Matplotlib.

        Parameters
        ----------
        figure : str, optional
            "ranking", "error-over-time", "estimates", "cost", …. By default it is the report's
            first figure. A name that does not apply is refused with a list of those that do.
        """
        from rlslab.report.plots import plot_sweep

        is_lone_search = len(self.records) == len(self.searches) == 1
        records = self.searches[0].records if is_lone_search else self.records
        return plot_sweep(replace(self.sweep, records=records), figure)

    def report(
        self, folder: str | os.PathLike[str], export: bool | str | Sequence[str] = False
    ) -> Path:
        """Write the report, and return its folder. Open `index.html` there.

        Parameters
        ----------
        folder : str or path
            An earlier report in it is replaced. For data from `from_frame` or `from_arrays` it
            gets a copy of the columns that were used, so that the report can be reproduced.
        export : bool, str or list of str
            Add figures as PDF and PNG: all of them, "first", or those with these names.
        """
        return report.build_report(self.sweep, Path(folder), export=export)

    @property
    def _summary(self) -> Summary:
        return summary_of_rankings(self._plain.sweep, self._plain.rankings)

    @cached_property
    def _plain(self) -> "Comparison":
        return replace(self, sweep=in_plain_text(self.sweep))

    def __repr__(self) -> str:
        return self._summary.as_text()

    def _repr_html_(self) -> str:
        return self._summary.as_html()
