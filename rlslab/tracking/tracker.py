"""One command's dealings with the store: each result gets there once, now or on a later try."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from rlslab.errors import RlslabError
from rlslab.tracking import store as tags
from rlslab.tracking.address import Address
from rlslab.tracking.codec import DamagedError
from rlslab.tracking.connection import StoreError, store_errors
from rlslab.tracking.outbox import Outbox, PendingResult, Ticket
from rlslab.tracking.record import Record, Sweep
from rlslab.tracking.store import Run, Store

_LONGEST_WRITE_MS = 120_000


class Tracker:
    """A context in which results are stored. Without an address nothing is.

    When the store fails, `tell` hears of it once and `is_down` is set; results then stay in the
    outbox, from where the next command that reaches the store sends them.
    """

    def __init__(
        self, address: Address | None, output_dir: Path, tell: Callable[[str], None]
    ) -> None:
        self.address = address
        self.tell = tell
        self.is_down = False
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
            unfinished = self.is_down or kind is not None
            self.outbox.close(keep=self.address is not None and unfinished)

    def connect(self) -> None:
        """Open the store, and finish what earlier commands left undone."""
        if self.address is None:
            for outbox in self.outbox.abandoned():
                outbox.close(keep=False)
            return
        with self._online():
            self._store = Store(self.address)
            send_abandoned(self._store, self.outbox, self.tell)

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
        """Key -> its finished run: the first one, unless `fresh=true` replaced it.

        Earlier attempts that failed or were cut short are deleted, as they will be made again.
        """
        found: dict[str, Record] = {}
        if store := self._store:
            with self._online():
                for run in store.runs_with_keys(keys):
                    key, status = run.data.tags[tags.KEY], run.info.status
                    if status == "FINISHED" and (key not in found or tags.FRESH in run.data.tags):
                        try:
                            found[key] = store.load(run)
                        except DamagedError:
                            store.discard(run)
                    elif status == "FAILED" or (status == "RUNNING" and self._is_dead(run)):
                        store.discard(run)
        return found

    def deliver(self, pending: PendingResult) -> tuple[Ticket, Record]:
        """Store a result. Its record has no `run_id` if that was not possible."""
        ticket, record = pending.unpack()
        if store := self._store:
            with self._online():
                record.run_id = _send(store, pending, ticket, record, self._sweep_id)
        if record.run_id or self.address is None:
            pending.remove()
        return ticket, record

    def _is_dead(self, run: Run) -> bool:
        """Whether no command can still be writing it, perhaps from another output_dir."""
        is_old = time.time() * 1000 - run.info.start_time > _LONGEST_WRITE_MS
        return is_old or run.data.tags.get(tags.PARENT, "") == self._sweep_id

    def _end_sweep(self, status: str) -> None:
        sweep_id, self._sweep_id = self._sweep_id, None
        if self._store and sweep_id:
            with self._online():
                self._store.client.set_terminated(sweep_id, status)

    @contextmanager
    def _online(self) -> Iterator[None]:
        assert self.address is not None
        try:
            with store_errors(self.address):
                yield
        except StoreError as error:
            self.is_down, self._store = True, None
            self.tell(
                f"{error} Finished results are kept in {self.outbox.folder.parents[1]}, and the "
                "next command that reaches this store sends them."
            )


def send_abandoned(store: Store, own: Outbox, tell: Callable[[str], None]) -> None:
    """Store what dead commands left in their outboxes, and end the runs they left running."""
    sent = 0
    for outbox in own.abandoned():
        keep = True
        try:
            with store_errors(store.address):
                sent += _finish(store, outbox, tell)
            keep = False
        except RlslabError as error:
            tell(f"The results in {outbox.folder} are not stored yet. {error}")
            break
        finally:
            outbox.close(keep)
    if sent:
        tell(f"Stored {sent} result{'s' * (sent > 1)} that an earlier command had kept on disk.")


def _finish(store: Store, outbox: Outbox, tell: Callable[[str], None]) -> int:
    writer, arrived, sent = outbox.folder.name, set(), 0
    for run in store.search({tags.WRITER: writer}):
        if run.info.status != "RUNNING":
            arrived.add(run.data.tags.get(tags.PARCEL))
        elif run.data.tags[tags.KIND] == "sweep":
            store.client.set_terminated(run.info.run_id, "KILLED")
        else:
            store.discard(run)
    parents: dict[str | None, str] = {}
    for pending in outbox.results():
        try:
            ticket, record = pending.unpack()
        except DamagedError:
            tell(f"A result in {outbox.folder} is damaged, and is left out.")
            continue
        if pending.folder.name not in arrived and not _is_redundant(store, ticket):
            if ticket.sweep_key and ticket.sweep_key not in parents:
                parent = store.open_sweep(ticket.sweep_key, ticket.sweep_name, writer)
                parents[ticket.sweep_key] = parent
            _send(store, pending, ticket, record, parents.get(ticket.sweep_key))
            sent += 1
        pending.remove()
    for parent in parents.values():
        store.client.set_terminated(parent, "KILLED")
    return sent


def _is_redundant(store: Store, ticket: Ticket) -> bool:
    """Whether another try of the same sweep has stored this run meanwhile."""
    if ticket.sweep_key is None or ticket.fresh:
        return False
    return any(run.info.status == "FINISHED" for run in store.runs_with_keys([ticket.key]))


def _send(
    store: Store, pending: PendingResult, ticket: Ticket, record: Record, parent: str | None
) -> str:
    marks = {
        tags.KEY: ticket.key,
        tags.PARCEL: pending.folder.name,
        tags.WRITER: pending.folder.parent.name,
        tags.PARENT: parent,
        tags.FRESH: "true" if ticket.fresh else None,
    }
    return store.add(record, pending.files, {tag: text for tag, text in marks.items() if text})
