"""How runs are computed and where they are kept. None of it changes a number."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from rlslab.errors import InputError
from rlslab.lab.plan import Plan
from rlslab.progress import Progress, no_progress
from rlslab.tracking.address import Address
from rlslab.tracking.outbox import PendingResult, Ticket


class Launcher(Protocol):
    """Computes runs in other processes, which leave their results in an outbox."""

    def launch(
        self,
        runs: Sequence[tuple[Ticket, Plan]],
        outbox: Path,
        receive: Callable[[PendingResult], None],
    ) -> None:
        """Call `receive` once for each run, from one thread at a time."""


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


@dataclass(frozen=True)
class Workspace:
    output_dir: Path = field(default_factory=lambda: Path("outputs").absolute())
    address: Address | None = None
    """The store. Without one nothing is stored or reused."""
    threads: int | None = None
    fresh: bool = False
    launcher: Launcher | None = None
    progress: Progress = no_progress
    warn: Callable[[str], None] = warn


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
