"""Runs in other processes: workers take them from a queue of files, and fill an outbox."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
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
from rlslab.lab.plan import Plan
from rlslab.lab.workspace import Receive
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
        outbox: Path,
        plugins: Sequence[str],
        threads: int | None = None,
        lanes: int = 1,
    ) -> None:
        """The runs, and then the workers, are dealt out to `lanes`. A worker keeps to its own."""
        (self.folder / "waiting").mkdir(parents=True)
        for number, (ticket, plan) in enumerate(runs):
            content = {
                "ticket": asdict(ticket),
                "spec": asdict(plan.spec),
                "provenance": asdict(plan.provenance),
                "plan": {"label": plan.label, "scenario": plan.scenario, "context": plan.config},
            }
            codec.write_json(self.folder / "waiting" / f"{number}.json", content)
        orders = {"runs": len(runs), "lanes": lanes, "threads": threads, "plugins": plugins}
        places = {"outbox": str(outbox), "cwd": str(Path.cwd())}
        codec.write_json(self.folder / "orders.json", orders | places)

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
        held, runs, lanes = self.held_by(worker), self.orders["runs"], self.orders["lanes"]
        waiting = (self.folder / f"waiting/{n}.json" for n in range(worker % lanes, runs, lanes))
        # A task that the cluster has restarted still holds the run that it was at.
        for path in (held, *waiting):
            try:
                path.replace(held)
            except FileNotFoundError:
                continue
            yield _read(held)
            held.unlink()

    @contextmanager
    def collecting(self, receive: Receive) -> Iterator[set[str]]:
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
    arguments = (queue.folder, worker, os.getpid())
    command = [sys.executable, "-P", "-m", __name__, *map(str, arguments)]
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
        ticket, plan = _read(queue.held_by(worker))
        message = (
            f"The run's process died with exit status {status}. "
            "It may have run out of memory, or a plugin may have crashed."
        )
        PendingResult.pack(Path(queue.orders["outbox"]), ticket, plan.failure(message))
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
    content = codec.read_json(path)
    spec, provenance = RunSpec(**content["spec"]), Provenance(**content["provenance"])
    return Ticket(**content["ticket"]), Plan(spec, provenance=provenance, **content["plan"])


def _make_runs(queue: Queue, worker: int, supervisor: int) -> None:
    end_with(supervisor)
    # The supervisor answers the cluster's warning that time is nearly up.
    if hasattr(signal, "SIGUSR2"):
        signal.signal(signal.SIGUSR2, signal.SIG_IGN)
    orders, broken = queue.orders, []
    os.chdir(orders["cwd"])
    for file in orders["plugins"]:
        try:
            registry.load_plugin_file(file)
        except InputError as error:
            broken.append(str(error))
    with threadpool_limits(orders["threads"]), keys.messages_with_keys():
        for ticket, sent in queue.take(worker):
            plan = sent.checked(broken)
            if sent.provenance.code and not plan.error:
                # So that a file which has changed since the command planned the run is noticed.
                plan = replace(plan, provenance=sent.provenance)
            record = compute_or_fail(plan, threads=orders["threads"])
            PendingResult.pack(Path(orders["outbox"]), ticket, record)


if __name__ == "__main__":
    _make_runs(Queue(Path(sys.argv[1])), *map(int, sys.argv[2:]))
