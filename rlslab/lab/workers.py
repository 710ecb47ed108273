"""Runs in other processes: workers take them from a queue of files, and fill an outbox."""

import os
import shutil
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
from typing import Any, Self

import psutil
from threadpoolctl import threadpool_limits

from rlslab import keys, registry
from rlslab.errors import InputError
from rlslab.lab.compute import compute_or_fail
from rlslab.lab.locations import unique_name
from rlslab.lab.plan import Plan, plan
from rlslab.lab.request import Request
from rlslab.lab.workspace import Workspace
from rlslab.result import RunSpec
from rlslab.runner import available_threads
from rlslab.tracking import codec
from rlslab.tracking.outbox import PendingResult, Ticket
from rlslab.tracking.record import Provenance

_POLL_SECONDS = 0.05
MOST_CLUSTER_TASKS = 256
"""Well below SLURM's usual limit of 1001 on an array. Past it, a task takes several runs."""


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


@dataclass(frozen=True)
class Workers:
    shares: list[range]
    """For each worker, the runs that it may take."""
    threads: int
    keeps_logs: bool

    @classmethod
    def on_cluster(cls, runs: int, threads: int) -> Self:
        tasks = min(runs, MOST_CLUSTER_TASKS)
        return cls([range(task, runs, tasks) for task in range(tasks)], threads, True)

    @classmethod
    def on_this_machine(cls, runs: int, n_jobs: int) -> Self:
        """As in joblib, an `n_jobs` of -1 is a worker for each core, and -2 is one fewer."""
        if n_jobs == 0:
            raise InputError("hydra.launcher.n_jobs is 0. Give a number of workers, or -1 for all.")
        cores = available_threads()
        count = max(1, min(runs, n_jobs + (cores + 1) * (n_jobs < 0)))
        return cls([range(runs)] * count, max(1, cores // count), False)

    def compute(
        self,
        runs: Sequence[tuple[Ticket, Plan]],
        outbox: Path,
        receive: Callable[[PendingResult], None],
        workspace: Workspace,
        plugins: Sequence[str],
        launcher: str,
        start: Callable[[Queue], str | None],
    ) -> None:
        """`start` runs the workers to their end, and returns what went wrong, if anything did."""
        folder = workspace.output_dir / "launches" / unique_name()
        queue = Queue(folder / "queue")
        queue.fill(runs, self.shares, outbox, plugins, workspace.threads or self.threads)
        # The launcher blocks, and needs the main thread to stop its workers on Ctrl-C.
        with queue.collecting(receive) as arrived:
            problem = start(queue)
        if problem and not arrived:
            raise InputError(
                f"The {launcher} launcher failed: {problem} "
                f"Check its hydra.launcher settings, and any logs in {folder}."
            )
        for ticket, planned in (run for run in runs if run[0].key not in arrived):
            cause = problem or "Its time or memory may have run out."
            message = f"The worker ended without a result. {cause} See the logs in {folder}."
            receive(PendingResult.pack(outbox, ticket, planned.failure(message)))
        shutil.rmtree(queue.folder if self.keeps_logs else folder, ignore_errors=True)
