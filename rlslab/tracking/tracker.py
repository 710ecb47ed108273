"""One command's dealings with the store: each result gets there once, now or on a later try."""

import copy
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from rlslab.errors import RlslabError
from rlslab.text import counted
from rlslab.tracking.address import Address
from rlslab.tracking.catalogue import Tag
from rlslab.tracking.codec import DamagedError
from rlslab.tracking.failures import RefusedError, ServerFaultError, StoreError, UnreadableError
from rlslab.tracking.outbox import Outbox, PendingResult, Ticket
from rlslab.tracking.record import Record, Sweep
from rlslab.tracking.store import Store, named_runs

_MOST_FAULTS = 3
"""A result at which the server fails this often is taken to be refused."""


class Tracker:
    """A context in which results are stored. Without an address nothing is.

    When the store fails, `tell` hears of it once; results then stay in the outbox, from where the
    next command that reaches the store sends them. A result that the store refuses is set aside
    on disk.
    """

    def __init__(
        self, address: Address | None, output_dir: Path, tell: Callable[[str], None]
    ) -> None:
        self.address = address
        self.tell = tell
        self._store: Store | None = None
        self._sweep_id: str | None = None
        self.outbox = Outbox.for_store(address, output_dir)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        try:
            if self._sweep_id is not None:
                self._end_sweep("KILLED")
        finally:
            unfinished = self._store is None or kind is not None
            self.outbox.close(keep=self.address is not None and unfinished)

    def connect(self) -> None:
        """Open the store, and finish what earlier commands left undone."""
        if self.address is None:
            for outbox in self.outbox.abandoned():
                outbox.close(keep=False)
            return
        with self._online():
            self._store = Store(self.address, warn=self.tell)
            send_abandoned(self._store, self.outbox)

    def begin_sweep(self, ticket: Ticket, sweep: Sweep) -> None:
        if self._store and ticket.sweep_key:
            with self._online():
                self._sweep_id = self._store.open_sweep(
                    ticket.sweep_key, ticket.sweep_name, self.outbox.folder.name, ticket.fresh
                )
                self._store.describe_sweep(self._sweep_id, sweep)

    def end_sweep(self, sweep: Sweep) -> None:
        if self._store and self._sweep_id:
            with self._online():
                self._store.describe_sweep(self._sweep_id, sweep)
        failed = any(record.result.status == "failed" for record in sweep.records)
        self._end_sweep("FAILED" if failed else "FINISHED")

    def reusable(self, keys: Collection[str]) -> dict[str, Record]:
        """Key -> its finished run: the first readable one, unless `fresh=true` replaced it.

        This owner's earlier attempts that failed are deleted, as they will be made again.
        """
        found: dict[str, Record] = {}
        unreadable: list[tuple[str, str, UnreadableError]] = []
        if store := self._store:
            with self._online():
                for run in store.runs_with_keys(keys):
                    key, status = run.tags[Tag.KEY], run.status
                    if status == "FINISHED" and (key not in found or Tag.FRESH in run.tags):
                        try:
                            found[key] = store.load(run)
                        except UnreadableError as error:
                            unreadable.append((key, run.id, error))
                    elif status == "FAILED" and store.owns(run):
                        store.discard(run.id)
        if errors := {run_id: error for key, run_id, error in unreadable if key not in found}:
            first = next(iter(errors.values()))
            self.tell(
                f"Cannot read {named_runs(errors)}, which will be kept but computed again. {first}"
            )
        return found

    def keep(self, ticket: Ticket, record: Record) -> Record:
        """`deliver` for a result of this process, which need not be read back from its files."""
        # The copy has no model, like a result that was read: a sweep's models would add up.
        record = replace(record, result=copy.copy(record.result))
        return self._store_result(PendingResult.pack(self.outbox.folder, ticket, record), record)

    def deliver(self, pending: PendingResult) -> tuple[Ticket, Record]:
        """Store a result. Its record has no `run_id` if that was not possible."""
        ticket, record = pending.unpack()
        return ticket, self._store_result(pending, record)

    def _store_result(self, pending: PendingResult, record: Record) -> Record:
        if store := self._store:
            with self._online():
                record.run_id = _send(store, pending, record, self._sweep_id)
        elif self.address is None:
            pending.remove()
        return record

    def _end_sweep(self, status: str) -> None:
        sweep_id, self._sweep_id = self._sweep_id, None
        if self._store and sweep_id:
            with self._online():
                self._store.end(sweep_id, status)

    @contextmanager
    def _online(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self._store = None
            self.tell(
                f"{error} Finished results are kept in {self.outbox.folder.parents[1]}, and the "
                "next command that reaches this store sends them."
            )


def send_abandoned(store: Store, own: Outbox) -> None:
    """Store what dead commands left in their outboxes, and end the runs they left running."""
    sent = 0
    for outbox in own.abandoned():
        keep = True
        try:
            sent += _finish(store, outbox)
            keep = False
        except RlslabError as error:
            store.warn(f"The results in {outbox.folder} are not stored yet. {error}")
            if isinstance(error, StoreError):
                break
        finally:
            outbox.close(keep)
    if sent:
        store.warn(f"Stored {counted(sent, 'result')} that an earlier command had kept on disk.")


def _finish(store: Store, outbox: Outbox) -> int:
    writer, arrived, sent = outbox.folder.name, set(), 0
    for run in store.search({Tag.WRITER: writer}):
        if run.has_ended:
            arrived.add(run.tags.get(Tag.PENDING))
        elif run.tags.get(Tag.KIND) == "run":
            store.discard(run.id)
        elif run.status == "RUNNING":
            store.end(run.id, "KILLED")
    parents: dict[str | None, str] = {}
    for pending in outbox.results():
        try:
            ticket, record = pending.unpack()
        except DamagedError:
            folder = pending.set_aside()
            store.warn(f"A result is damaged, and is not stored. Its files are in {folder}.")
            continue
        if pending.folder.name in arrived or _is_redundant(store, ticket):
            pending.remove()
            continue
        if ticket.sweep_key and ticket.sweep_key not in parents:
            parent = store.open_sweep(ticket.sweep_key, ticket.sweep_name, writer)
            parents[ticket.sweep_key] = parent
        sent += _send(store, pending, record, parents.get(ticket.sweep_key)) is not None
    for parent in parents.values():
        store.end(parent, "KILLED")
    return sent


def _is_redundant(store: Store, ticket: Ticket) -> bool:
    """Whether another try of the same sweep has stored a readable copy of this run meanwhile."""
    if ticket.sweep_key is None or ticket.fresh:
        return False
    for run in store.runs_with_keys([ticket.key]):
        if run.status == "FINISHED":
            with suppress(UnreadableError):
                store.load(run)
                return True
    return False


def _send(store: Store, pending: PendingResult, record: Record, parent: str | None) -> str | None:
    """Move a result from its outbox to the store, or else aside. Return its run's id, if any."""
    ticket = pending.ticket
    marks = {
        Tag.KEY: ticket.key,
        Tag.PENDING: pending.folder.name,
        Tag.WRITER: pending.folder.parent.name,
        Tag.PARENT: parent,
        Tag.FRESH: "true" if ticket.fresh else None,
    }
    try:
        present = {tag: value for tag, value in marks.items() if value}
        run_id = store.add(record, pending.files, present, ticket.sweep_size, ticket.swept)
    except RefusedError as error:
        problem = f"The MLflow store {store.address} refuses a result ({error})."
    except ServerFaultError as error:
        if pending.count_failure() < _MOST_FAULTS:
            raise
        for run in store.search({Tag.PENDING: pending.folder.name}):
            store.discard(run.id)
        problem = f"Storing a result failed {_MOST_FAULTS} times. {error}"
    else:
        pending.remove()
        return run_id
    store.warn(
        f"{problem} It is kept in {pending.set_aside()}, and is not sent again. Fix the cause, "
        "then repeat the command."
    )
    return None
