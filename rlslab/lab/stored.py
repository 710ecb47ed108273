"""Comparisons of runs that are already stored."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from rlslab.errors import InputError
from rlslab.lab import locations
from rlslab.lab.comparison import Comparison
from rlslab.lab.workspace import Workspace, address_from
from rlslab.ranking import criteria
from rlslab.tracking.address import Address
from rlslab.tracking.outbox import Outbox, has_pending
from rlslab.tracking.record import Sweep
from rlslab.tracking.store import Store, warn_by_default
from rlslab.tracking.tracker import send_abandoned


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
        send_abandoned(store, outbox, workspace.warn)
    finally:
        outbox.close(keep=False)
    return store


def stored_comparison(
    store: Store, names: Sequence[str], command: str, rank_by: str | None
) -> Comparison:
    """`command` is named as the origin of runs that come from no single sweep."""
    sweep = _chosen(store, list(names), command)
    sweep = replace(sweep, rank_by=criteria.checked(rank_by) or sweep.rank_by)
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
