"""How runs are computed and where they are kept. None of it changes a number."""

import os
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rlslab.errors import InputError, suggest
from rlslab.lab.plan import Plan
from rlslab.progress import Progress, no_progress
from rlslab.tracking.address import Address
from rlslab.tracking.outbox import PendingResult, Ticket
from rlslab.tracking.provenance import run_key
from rlslab.tracking.record import Record
from rlslab.tracking.tracker import Tracker

Receive = Callable[[PendingResult], None]
Launcher = Callable[[Sequence[tuple[Ticket, Plan]], Path, Receive], None]
"""Computes runs in other processes, which leave their results in the given outbox.

It passes on one result for each run, from one thread at a time.
"""


@dataclass(frozen=True)
class Workspace:
    output_dir: Path = field(default_factory=lambda: Path("outputs").absolute())
    address: Address | None = None
    """The store. Without one nothing is stored or reused."""
    threads: int | None = None
    fresh: bool = False
    launcher: Launcher | None = None
    progress: Progress = no_progress
    warn: Callable[[str], None] = warnings.warn

    def storing_in(self, tracking: Any) -> "Workspace":
        """With the store that a Python caller's `tracking=` names."""
        address = address_from(tracking)
        output_dir = address.output_dir if address else self.output_dir
        return replace(self, address=address, output_dir=output_dir)

    def store(self, record: Record) -> None:
        """Store a run outside any sweep. If it gets no `run_id`, it waits for a later command."""
        if self.address is not None:
            ticket = Ticket(run_key(record.result.spec, record.provenance))
            with Tracker(self.address, self.output_dir, self.warn) as tracker:
                pending = PendingResult.pack(tracker.outbox.folder, ticket, record)
                tracker.connect()
                record.run_id = tracker.deliver(pending)[1].run_id


def workspace_for(config: Mapping[str, Any], given: Collection[str]) -> Workspace:
    """As the root keys of a config ask. `given` has the keys that the user typed."""
    output_dir, tracking, known = config["output_dir"], config["tracking"], ("uri", "experiment")
    if name := min(tracking.keys() - {"name", *known}, default=None):
        raise InputError(f"tracking has no setting '{name}'. {suggest(name, known)}")
    stores = tracking["name"] != "none"
    if not stores and (keys := [key for key in given if key.startswith("tracking.")]):
        raise InputError(f"tracking=none has no setting '{keys[0]}'. Leave one of them out.")
    address = Address.of(output_dir, *map(tracking.get, known)) if stores else None
    folder = Path(output_dir).expanduser().absolute()
    return Workspace(folder, address, config["threads"], config["fresh"])


def address_from(tracking: Any, experiment: str | None = None) -> Address | None:
    """The store that a Python caller's `tracking=` names: an output folder or a URI."""
    if tracking is None or tracking is False or tracking == "none":
        return None
    if not isinstance(tracking, str | os.PathLike) or not os.fspath(tracking):
        raise InputError(
            f"tracking is {tracking!r}, but must be an output folder, such as 'outputs', or a URI."
        )
    place = os.fspath(tracking)
    if "://" in place or place == "databricks":
        return Address.of("outputs", place, experiment)
    if place.endswith(".db"):
        return Address.of(Path(place).parent, place, experiment)
    # A folder that is named wins over MLFLOW_TRACKING_URI.
    return Address.of(place, str(Path(place, "mlflow.db")), experiment)
