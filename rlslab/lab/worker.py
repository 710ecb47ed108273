"""Runs in other processes: workers take them from a queue of files, and fill an outbox."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

from rlslab import keys, registry
from rlslab.errors import InputError
from rlslab.lab.compute import compute_or_fail
from rlslab.lab.plan import Plan, plan
from rlslab.lab.request import Request
from rlslab.result import RunSpec
from rlslab.tracking import codec
from rlslab.tracking.outbox import PendingResult, Ticket
from rlslab.tracking.record import Provenance

_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Queue:
    """A file for each run. A worker takes one by renaming it, which only one can do."""

    folder: Path

    def fill(
        self,
        runs: Sequence[tuple[Ticket, Plan]],
        shares: Sequence[range],
        outbox: Path,
        plugins: Sequence[str],
        threads: int | None,
    ) -> None:
        """`shares` has, for each worker, the runs that it may take."""
        (self.folder / "waiting").mkdir(parents=True)
        for number, (ticket, planned) in enumerate(runs):
            request = planned.request
            content = {
                "ticket": asdict(ticket),
                "spec": asdict(planned.spec),
                "provenance": asdict(planned.provenance),
                "names": [request.label, request.scenario],
                "context": planned.failure("").config,
            }
            codec.write_json(self.folder / "waiting" / f"{number}.json", content)
        orders: dict[str, Any] = {"outbox": str(outbox), "plugins": plugins, "threads": threads}
        orders["shares"] = [[share.start, share.stop, share.step] for share in shares]
        codec.write_json(self.folder / "orders.json", {**orders, "cwd": str(Path.cwd())})

    @property
    def orders(self) -> dict[str, Any]:
        return codec.read_json(self.folder / "orders.json")

    def cancel(self) -> None:
        """Let the workers end after their current runs."""
        with suppress(OSError):
            (self.folder / "waiting").rename(self.folder / "cancelled")

    def held_by(self, worker: int) -> Path:
        return self.folder / f"worker-{worker}.json"

    def take(self, worker: int) -> Iterator[tuple[Ticket, Plan]]:
        """Each run is held until the next one is asked for."""
        held = self.held_by(worker)
        # A task that the cluster has restarted still holds the run that it was at.
        waiting = (
            self.folder / "waiting" / f"{n}.json" for n in range(*self.orders["shares"][worker])
        )
        for path in (held, *waiting):
            try:
                path.replace(held)
            except FileNotFoundError:
                continue
            yield _read(held)
            held.unlink()

    @contextmanager
    def collecting(self, receive: Callable[[PendingResult], None]) -> Iterator[set[str]]:
        """Pass on each run's result as it appears, on a thread. Yields the keys that have."""
        outbox, ended = Path(self.orders["outbox"]), threading.Event()
        arrived: set[str] = set()
        seen = set(outbox.iterdir())

        def collect() -> None:
            is_last_look = False
            while not is_last_look:
                is_last_look = ended.wait(_POLL_SECONDS)
                for path in set(outbox.glob("[!.]*")) - seen:
                    seen.add(path)
                    # A task that the cluster restarts may deliver a run again.
                    if (key := PendingResult(path).ticket.key) not in arrived:
                        arrived.add(key)
                        receive(PendingResult(path))

        with ThreadPoolExecutor(1) as pool:
            collector = pool.submit(collect)
            collector.add_done_callback(lambda _: self.cancel())
            try:
                yield arrived
            finally:
                self.cancel()
                ended.set()
            collector.result()


def supervise(queue: Queue, worker: int) -> None:
    """Have a child process make the worker's runs, so that a crash fails only one of them."""
    command = [
        sys.executable,
        "-P",
        "-m",
        __name__,
        str(queue.folder),
        str(worker),
        str(os.getpid()),
    ]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    while True:
        # What a plugin prints must not land among the results, so it goes to standard error.
        with subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=2, env=environment
        ) as child:
            try:
                status = child.wait()
            finally:
                child.kill()
        if not queue.held_by(worker).exists():
            return
        ticket, planned = _read(queue.held_by(worker))
        message = (
            f"The run's process died with exit status {status}. "
            "It may have run out of memory, or a plugin may have crashed."
        )
        PendingResult.pack(Path(queue.orders["outbox"]), ticket, planned.failure(message))
        queue.held_by(worker).unlink()


def end_with(pid: int) -> None:
    """Leave Ctrl-C to that process, and end when it does, even if it is killed."""

    def watch() -> None:
        # Windows gives an orphan no new parent, so the process itself is looked at.
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(pid)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _read(path: Path) -> tuple[Ticket, Plan]:
    """The plan as the command made it, without its plugins."""
    content = codec.read_json(path)
    label, scenario = content["names"]
    request = Request(RunSpec(**content["spec"]), label, scenario, context=content["context"])
    provenance = Provenance(**content["provenance"])
    return Ticket(**content["ticket"]), Plan(request, request.spec, provenance=provenance)


def _make_runs(queue: Queue, worker: int, supervisor: int) -> None:
    end_with(supervisor)
    # The supervisor answers the cluster's warning that time is nearly up.
    if hasattr(signal, "SIGUSR2"):
        signal.signal(signal.SIGUSR2, signal.SIG_IGN)
    orders, broken = queue.orders, ""
    os.chdir(orders["cwd"])
    for file in orders["plugins"]:
        try:
            registry.load_plugin_file(file)
        except InputError as error:
            broken += f" {error}"
    with threadpool_limits(orders["threads"]), keys.messages_with_keys():
        for ticket, sent in queue.take(worker):
            planned = plan(sent.request)
            if planned.error:
                planned = replace(planned, error=planned.error + broken)
            elif sent.provenance.code:
                # So that a file which has changed since the command planned the run is noticed.
                planned = replace(planned, provenance=sent.provenance)
            record = compute_or_fail(planned, threads=orders["threads"])
            PendingResult.pack(Path(orders["outbox"]), ticket, record)


if __name__ == "__main__":
    _make_runs(Queue(Path(sys.argv[1])), *map(int, sys.argv[2:]))
