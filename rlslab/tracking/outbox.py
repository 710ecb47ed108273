"""Finished results on disk, on their way to the store.

Each result is written here first, by whichever process computed it, and removed once it is
stored. So workers never touch the store, and neither a dead server nor a kill loses work.
"""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from rlslab.tracking import codec
from rlslab.tracking.address import Address
from rlslab.tracking.provenance import digest
from rlslab.tracking.record import Record


@dataclass(frozen=True)
class Ticket:
    """How a result is to be stored."""

    key: str
    """See `run_key`."""
    sweep_key: str | None = None
    sweep_name: str = ""
    fresh: bool = False
    sweep_size: int = 1
    swept: Sequence[str] = ()
    """The keys in which the sweep's runs differ, which go into their names."""


@dataclass(frozen=True)
class PendingResult:
    """A folder with a ticket and a record's files. It appears whole or not at all."""

    folder: Path

    @classmethod
    def pack(cls, outbox: Path, ticket: Ticket, record: Record) -> "PendingResult":
        name = os.urandom(12).hex()
        draft = outbox / f".{name}"
        codec.write_record(record, draft / "files")
        codec.write_json(draft / "ticket.json", asdict(ticket))
        return cls(draft.rename(outbox / name))

    @property
    def files(self) -> Path:
        return self.folder / "files"

    @property
    def ticket(self) -> Ticket:
        return Ticket(**codec.read_json(self.folder / "ticket.json"))

    def unpack(self) -> tuple[Ticket, Record]:
        return self.ticket, codec.read_record(self.files)

    def count_failure(self) -> int:
        """Note a try that failed, and return how many have."""
        with (self.folder / "failures").open("ab") as tally:
            tally.write(b".")
            return tally.tell()

    def set_aside(self) -> Path:
        """Move it from `pending/` to the same place under `refused/`, where nothing sends it."""
        pending = self.folder.parents[2]
        kept = pending.with_name("refused") / self.folder.relative_to(pending)
        kept.parent.mkdir(parents=True, exist_ok=True)
        return Path(shutil.move(self.folder, kept))

    def remove(self) -> None:
        shutil.rmtree(self.folder.rename(self.folder.with_name(f".{self.folder.name}")))


class Outbox:
    """One command's folder of pending results. Its lock tells others that the command is alive."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock = FileLock(folder.with_suffix(".lock"), timeout=0, thread_local=False)
        folder.parent.mkdir(parents=True, exist_ok=True)
        self._lock.acquire()
        folder.mkdir(exist_ok=True)

    @classmethod
    def for_store(cls, address: Address | None, output_dir: Path) -> "Outbox":
        """A new outbox, beside those of other commands for the same store."""
        return cls(_outboxes(address, output_dir) / os.urandom(8).hex())

    def results(self) -> list[PendingResult]:
        return [
            PendingResult(path) for path in self.folder.iterdir() if not path.name.startswith(".")
        ]

    def abandoned(self) -> Iterator["Outbox"]:
        """The outboxes beside this one whose commands have ended. Close each after use."""
        for folder in sorted(self.folder.parent.iterdir()):
            if folder.is_dir() and folder != self.folder:
                with suppress(Timeout):
                    yield Outbox(folder)

    def close(self, keep: bool) -> None:
        """With `keep`, the folder stays for a later command to finish its work."""
        if not keep:
            shutil.rmtree(self.folder, ignore_errors=True)
        self._lock.release()
        if not keep:
            with suppress(OSError):
                Path(self._lock.lock_file).unlink()


def has_pending(address: Address) -> bool:
    """Whether any result in its output_dir waits for this store."""
    return any(_outboxes(address, address.output_dir).glob("*/*/ticket.json"))


def _outboxes(address: Address | None, output_dir: Path) -> Path:
    place = "untracked"
    if address is not None:
        # The default store keeps its name when output_dir is moved.
        place = digest([address.is_default or str(address), address.experiment])[:12]
    return output_dir / "pending" / place
