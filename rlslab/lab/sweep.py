"""Many runs: reuse what is stored, compute and store the rest, and search where asked to."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from filelock import FileLock, Timeout

from rlslab.keys import SIZE_KEYS, by_key
from rlslab.lab import locations
from rlslab.lab.comparison import Comparison
from rlslab.lab.compute import compute_all
from rlslab.lab.plan import Plan, refuse_hopeless
from rlslab.lab.search import Search, search_all
from rlslab.lab.study import Study
from rlslab.lab.workspace import Workspace
from rlslab.ranking import criteria
from rlslab.ranking.naming import differing
from rlslab.tracking.outbox import PendingResult, Ticket
from rlslab.tracking.provenance import digest
from rlslab.tracking.record import Record, Sweep
from rlslab.tracking.tracker import Tracker

OnResult = Callable[[Record, bool, Search | None], None]
"""Gets a run's record, whether it was reused, and the search that chose it."""


def run_sweep(
    plans: Sequence[Plan],
    workspace: Workspace,
    study: Study,
    command: str = "",
    on_result: OnResult | None = None,
    lists_tried_values: bool = False,
) -> Comparison:
    """A record for each plan, or with `lists_tried_values` for each value that a search tried."""
    refuse_hopeless(plans)
    key = digest([planned.identity for planned in plans])
    name = re.sub(r"\W", "_", study.name)[:60] or "sweep"
    ticket = Ticket("", key, f"{name}-{key[:8]}", workspace.fresh, len(plans), _swept_keys(plans))
    sweep = Sweep([], command, study.title, study.question, criteria.checked(study.rank_by))
    workspace.progress(0, len(plans))
    with _tracker(workspace, ticket, sweep) as tracker:
        runs = _Runs(workspace, tracker, ticket)
        fixed = iter(runs.obtain([p for p in plans if not p.search], on_result))
        searches = search_all([p for p in plans if p.search], runs.obtain, sweep.rank_by)
        for search in searches:
            if on_result:
                on_result(search.best, search.best.run_id in runs.reused, search)
        found = (search.records if lists_tried_values else [search.best] for search in searches)
        records = [r for p in plans for r in (next(found) if p.search else [next(fixed)])]
        sweep = replace(sweep, records=records)
        if study.finding:
            sweep = study.finding.added_to(sweep, workspace.warn)
        if tracker:
            tracker.end_sweep(sweep)
    stored = sum(record.run_id is not None for record in runs.records.values())
    return Comparison(
        sweep, ticket.sweep_name, searches, len(runs.records), stored, frozenset(runs.reused)
    )


def _swept_keys(plans: Sequence[Plan]) -> list[str]:
    settings = (
        by_key("estimator", spec.estimator_settings)
        | by_key("data", spec.data_settings)
        | {key: getattr(spec, key) for key in SIZE_KEYS}
        for spec in (planned.spec for planned in plans)
    )
    searched = (planned.search.key for planned in plans if planned.search)
    return sorted({*searched, *differing(settings)})


class _Runs:
    """The records of one sweep. Each run is computed at most once."""

    def __init__(self, workspace: Workspace, tracker: Tracker | None, ticket: Ticket) -> None:
        self.workspace, self.tracker, self.ticket = workspace, tracker, ticket
        self.records: dict[str, Record] = {}
        self.reused: set[str | None] = set()

    def obtain(self, plans: Sequence[Plan], on_result: OnResult | None = None) -> list[Record]:
        workspace, tracker = self.workspace, self.tracker
        wanted: dict[str, Plan] = {}
        for planned in plans:
            if planned.key not in self.records:
                wanted.setdefault(planned.key, planned)
        expected = len(self.records) + len(wanted)
        stored = tracker.reusable(wanted.keys()) if tracker and not workspace.fresh else {}
        self.reused |= {record.run_id for record in stored.values()}

        def accept(key: str, record: Record) -> None:
            self.records[key] = record
            if on_result:
                on_result(_named(record, wanted[key]), key in stored, None)
            workspace.progress(len(self.records), expected)

        def receive(pending: PendingResult) -> None:
            assert tracker is not None
            ticket, record = tracker.deliver(pending)
            accept(ticket.key, record)

        needed = {key: planned for key, planned in wanted.items() if key not in stored}
        local = {k: p for k, p in needed.items() if p.error or workspace.launcher is None}
        computed = compute_all(list(local.values()), workspace.threads)
        for key in wanted:
            if key in stored:
                accept(key, stored[key])
            elif key in local and tracker:
                accept(key, tracker.keep(self._ticket(key), next(computed)))
            elif key in local:
                accept(key, next(computed))
        remote = [(self._ticket(key), p) for key, p in needed.items() if key not in local]
        if remote and workspace.launcher and tracker:
            workspace.launcher.launch(remote, tracker.outbox.folder, receive)
        return [_named(self.records[planned.key], planned) for planned in plans]

    def _ticket(self, key: str) -> Ticket:
        return replace(self.ticket, key=key)


@contextmanager
def _tracker(workspace: Workspace, ticket: Ticket, sweep: Sweep) -> Iterator[Tracker | None]:
    """None where neither a store nor a launcher needs anything on disk."""
    if workspace.address is None and workspace.launcher is None:
        yield None
        return
    locations.check_writable(workspace.output_dir)
    lock = FileLock(workspace.output_dir / "pending" / f".{ticket.sweep_name}.lock")
    with ExitStack() as stack:
        # The same sweep started twice takes turns, so that the second one reuses the first.
        try:
            stack.enter_context(lock.acquire(timeout=0))
        except Timeout:
            workspace.warn("The same sweep is already running here. Waiting for it to end.")
            stack.enter_context(lock.acquire())
        tracker = Tracker(workspace.address, workspace.output_dir, workspace.warn)
        stack.enter_context(tracker).connect()
        tracker.begin_sweep(ticket, sweep)
        yield tracker


def _named(record: Record, planned: Plan) -> Record:
    """A run may serve several contenders, in this study or in others."""
    # Only the plan's spec knows the plugins that were given as instances.
    spec = replace(record.result.spec, estimator=planned.spec.estimator, data=planned.spec.data)
    result, request = replace(record.result, spec=spec), planned.request
    if "model" in vars(record.result):
        result.model = record.result.model
    return replace(record, result=result, label=request.label, scenario=request.scenario)
