"""What a launcher's job does: take runs from a queue of files, and leave results in the outbox."""

import multiprocessing
import os
import platform
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from rlslab import registry
from rlslab.cli.execute import compute_or_fail, failed
from rlslab.errors import InputError
from rlslab.tracking import codec
from rlslab.tracking.outbox import PendingResult, Ticket
from rlslab.tracking.record import Record


@dataclass(frozen=True)
class Queue:
    """A file for each run. A worker takes one by renaming it, which only one can do."""

    folder: Path

    def fill(
        self,
        runs: Sequence[tuple[Ticket, Record]],
        shares: Sequence[range],
        outbox: Path,
        plugins: Sequence[str],
        threads: int,
    ) -> None:
        (self.folder / "waiting").mkdir(parents=True)
        for number, (ticket, record) in enumerate(runs):
            content = {"ticket": asdict(ticket), "record": codec.describe(record)}
            codec.write_json(self.folder / "waiting" / f"{number}.json", content)
        orders = {"outbox": str(outbox), "plugins": plugins, "threads": threads}
        orders |= {"cwd": str(Path.cwd()), "pid": os.getpid(), "host": platform.node()}
        orders["shares"] = [[share.start, share.stop, share.step] for share in shares]
        codec.write_json(self.folder / "orders.json", orders)

    def cancel(self) -> None:
        """Let the workers end after their current runs."""
        with suppress(OSError):
            (self.folder / "waiting").rename(self.folder / "cancelled")

    def held_by(self, worker: int) -> Path:
        return self.folder / f"worker-{worker}.json"

    def take(self, worker: int, share: range) -> Iterator[Path]:
        held = self.held_by(worker)
        # A task that the cluster has restarted still holds the run that it was at.
        if held.exists():
            yield held
        for number in share:
            try:
                (self.folder / "waiting" / f"{number}.json").rename(held)
            except FileNotFoundError:
                continue
            yield held


def work(folder: Path, config: Any) -> None:
    """Hydra's task function. The runs are made in a child, so that a crash fails only one."""
    queue, worker = Queue(folder), int(config.worker)
    orders = codec.read_json(folder / "orders.json")
    if (orders["pid"], orders["host"]) == (os.getpid(), platform.node()):
        # joblib runs a lone worker in the calling process.
        _make_runs(queue, worker, orders)
        return
    _follow_parent()
    # Forking spares a second import of NumPy and Numba; this process has started no kernel.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    while True:
        child = context.Process(target=_child, args=(queue, worker, orders))
        child.start()
        try:
            child.join()
        finally:
            child.kill()
        if not queue.held_by(worker).exists():
            return
        ticket, record = _read(queue.held_by(worker))
        message = (
            f"The run's process died with exit status {child.exitcode}. "
            "It may have run out of memory, or a plugin may have crashed."
        )
        PendingResult.pack(Path(orders["outbox"]), ticket, failed(record, message))
        queue.held_by(worker).unlink()


def _child(queue: Queue, worker: int, orders: dict[str, Any]) -> None:
    _follow_parent()
    # The parent answers the cluster's warning that time is nearly up.
    for name, action in (("SIGUSR2", signal.SIG_IGN), ("SIGCONT", signal.SIG_DFL)):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), action)
    # What a plugin prints must not land among the lines of format=json.
    os.dup2(2, 1)
    os.chdir(orders["cwd"])
    for file in orders["plugins"]:
        # The command has named the broken ones already.
        with suppress(InputError):
            registry.load_plugin_file(file)
    _make_runs(queue, worker, orders)


def _make_runs(queue: Queue, worker: int, orders: dict[str, Any]) -> None:
    with threadpool_limits(orders["threads"]), redirect_stdout(sys.stderr):
        for held in queue.take(worker, range(*orders["shares"][worker])):
            ticket, planned = _read(held)
            record = compute_or_fail(planned, print, orders["threads"])
            PendingResult.pack(Path(orders["outbox"]), ticket, record)
            held.unlink()


def _read(path: Path) -> tuple[Ticket, Record]:
    content = codec.read_json(path)
    return Ticket(**content["ticket"]), codec.from_description(content["record"])


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
