"""Many runs: reuse what is stored, compute and store the rest, and search where asked to."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain, islice, zip_longest

from filelock import FileLock, Timeout

from rlslab.errors import InputError
from rlslab.keys import SIZE_KEYS, by_key
from rlslab.lab import locations
from rlslab.lab.comparison import Comparison
from rlslab.lab.compute import compute_all
from rlslab.lab.plan import Plan
from rlslab.lab.search import Search, SearchGrid
from rlslab.lab.study import Study
from rlslab.lab.workspace import Workspace
from rlslab.progress import Bar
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
    _refuse_hopeless(plans)
    key = digest([plan.identity for plan in plans])
    name = re.sub(r"\W", "_", study.name)[:60] or "sweep"
    ticket = Ticket("", key, f"{name}-{key[:8]}", workspace.fresh, len(plans), _swept_keys(plans))
    sweep = Sweep([], command, study.title, study.question, criteria.checked(study.rank_by))
    workspace.progress(0, len(plans))
    with _tracker(workspace, ticket, sweep) as tracker:
        runs = _Runs(workspace, tracker, ticket)
        fixed = iter(runs.obtain([p for p in plans if not p.search], on_result))
        searches = _search(plans, runs, sweep.rank_by)
        for search in searches:
            if on_result:
                on_result(search.best, search.best.run_id in runs.reused, search)
        found = (search.records if lists_tried_values else [search.best] for search in searches)
        records = [r for p in plans for r in (next(found) if p.search else [next(fixed)])]
        sweep = replace(sweep, records=records)
        if study.finding:
            sweep = study.finding.added_to(sweep)
        if tracker:
            tracker.end_sweep(sweep)
    stored = sum(record.run_id is not None for record in runs.records.values())
    return Comparison(
        sweep, ticket.sweep_name, searches, len(runs.records), stored, frozenset(runs.reused)
    )


def _refuse_hopeless(plans: Sequence[Plan]) -> None:
    """Stop with one message, before any work, if not one of the runs can start."""
    errors = []
    for plan in plans:
        if (error := plan.starting_error()) is None:
            return
        errors.append(error)
    raise InputError("\n".join(list(dict.fromkeys(errors))[:3]))


def _search(plans: Sequence[Plan], runs: "_Runs", rank_by: str | None) -> list[Search]:
    """The plans' searches go in step, so that a launcher gets each round's runs together."""
    searched = [(plan, plan.search) for plan in plans if plan.search]
    searches = [Search(grid.key, rank_by) for _, grid in searched]
    rounds = (_rounds(one, *pair) for one, pair in zip(searches, searched, strict=True))
    for wanted in zip_longest(*rounds, fillvalue=list[Plan]()):
        records = iter(runs.obtain(list(chain(*wanted))))
        for search, own in zip(searches, wanted, strict=True):
            if own:
                search.add(list(islice(records, len(own))))
    return searches


def _rounds(search: Search, plan: Plan, grid: SearchGrid) -> Iterator[list[Plan]]:
    trying = partial(plan.with_value, grid.key)
    for values in search.rounds(grid, lambda value: trying(value).starting_error() is None):
        yield list(map(trying, values))
    search.settle_advice()


def _swept_keys(plans: Sequence[Plan]) -> list[str]:
    settings = (
        by_key("estimator", spec.estimator_settings)
        | by_key("data", spec.data_settings)
        | {key: getattr(spec, key) for key in SIZE_KEYS}
        for spec in (plan.spec for plan in plans)
    )
    searched = (plan.search.key for plan in plans if plan.search)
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
        for plan in plans:
            if plan.key not in self.records:
                wanted.setdefault(plan.key, plan)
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

        needed = {key: plan for key, plan in wanted.items() if key not in stored}
        local = {k: p for k, p in needed.items() if p.error or workspace.launcher is None}
        # A caller's own function is told only of whole runs.
        bar, others = workspace.progress, len(self.records) + len(stored)
        on_work = (lambda n: bar.partly(others + n, expected)) if isinstance(bar, Bar) else None
        computed = compute_all(list(local.values()), workspace.threads, on_work)
        for key in wanted:
            if key in stored:
                accept(key, stored[key])
            elif key in local and tracker:
                accept(key, tracker.keep(self._ticket(key), next(computed)))
            elif key in local:
                accept(key, next(computed))
        remote = [(self._ticket(key), p) for key, p in needed.items() if key not in local]
        if remote and workspace.launcher and tracker:
            workspace.launcher(remote, tracker.outbox.folder, receive)
        return [_named(self.records[plan.key], plan) for plan in plans]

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


def _named(record: Record, plan: Plan) -> Record:
    """A run may serve several contenders, in this study or in others."""
    # Only the plan's spec knows the plugins that were given as instances.
    spec = replace(record.result.spec, estimator=plan.spec.estimator, data=plan.spec.data)
    result = replace(record.result, spec=spec)
    if "model" in vars(record.result):
        result.model = record.result.model
    return replace(record, result=result, label=plan.label, scenario=plan.scenario)
