"""What a sweep, a study or a search found, just now or as it was stored."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from rlslab import report
from rlslab.errors import InputError
from rlslab.lab import locations
from rlslab.lab.search import Search
from rlslab.lab.workspace import Workspace, address_from
from rlslab.ranking import criteria
from rlslab.ranking.ranking import Ranking, rank
from rlslab.report.formulas import in_plain_text
from rlslab.report.ranking_tables import summary_of_rankings
from rlslab.result import Result
from rlslab.tables import Summary
from rlslab.tracking.address import Address
from rlslab.tracking.outbox import Outbox, has_pending
from rlslab.tracking.record import Record, Sweep
from rlslab.tracking.store import Store, warn_by_default
from rlslab.tracking.tracker import send_abandoned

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

        return ranked_frame(self.rankings)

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

    def __setstate__(self, state: dict[str, object]) -> None:
        # Rankings are made again, since those that an earlier release pickled lack some fields.
        vars(self).update({k: v for k, v in state.items() if k not in ("rankings", "_plain")})

    def __repr__(self) -> str:
        return self._summary.as_text()

    def _repr_html_(self) -> str:
        return self._summary.as_html()


def load_comparison(
    tracking: str | os.PathLike[str] = "outputs",
    *names: str,
    experiment: str | None = None,
    rank_by: str | None = None,
) -> Comparison:
    """Stored runs, ranked. Nothing is computed.

    Parameters
    ----------
    tracking : str or path
        An output folder, or the URI of an MLflow store.
    *names : str
        Sweeps, studies and run ids, or "all". By default it is the last sweep, or every run if
        there is no sweep.
    experiment : str, optional
        The MLflow experiment.
    rank_by : str, optional
        The metric to rank by, as for `compare`. By default it is the sweep's own.
    """
    return stored_comparison(open_store(address_from(tracking, experiment)), names, "", rank_by)


def open_store(address: Address | None, warn: Callable[[str], None] = warn_by_default) -> Store:
    if address is None:
        raise InputError("With tracking=none there is no store to read. Leave that setting out.")
    return Store(address, create=False, warn=warn)


def open_up_to_date(workspace: Workspace) -> Store:
    """The store, once it has the results that earlier commands could not deliver."""
    try:
        store = open_store(workspace.address, workspace.warn)
    except InputError:
        # The command that failed may have been the one to make the store or the experiment.
        if not (workspace.address and has_pending(workspace.address)):
            raise
        store = Store(workspace.address, warn=workspace.warn)
    locations.check_writable(workspace.output_dir)
    outbox = Outbox.for_store(store.address, workspace.output_dir)
    try:
        send_abandoned(store, outbox)
    finally:
        outbox.close(keep=False)
    return store


def stored_comparison(
    store: Store, names: Sequence[str], command: str, rank_by: str | None
) -> Comparison:
    """`command` is named as the origin of runs that come from no single sweep."""
    sweep = _chosen(store, list(names), command)
    results = [record.result for record in sweep.records]
    sweep = replace(sweep, rank_by=criteria.checked(rank_by, results) or sweep.rank_by)
    if not sweep.records:
        raise InputError(f"{store.address} holds no such runs yet. Run the sweep again first.")
    return Comparison(sweep, runs=len(sweep.records), stored=len(sweep.records))


def _chosen(store: Store, names: list[str], command: str) -> Sweep:
    parents = store.sweeps()
    if names == ["all"] or not (names or parents):
        return Sweep(store.records(), command)
    sweep_ids = {run.id for run in parents}
    run_ids = [n for n in names if re.fullmatch("[0-9a-f]{32}", n) and n not in sweep_ids]
    sweeps = [store.sweep(name) for name in names or ["last"] if name not in run_ids]
    if len(sweeps) == 1 and not run_ids:
        return sweeps[0]
    records = [record for sweep in sweeps for record in sweep.records] + store.records(run_ids)
    return Sweep(list({record.run_id: record for record in records}.values()), command)
