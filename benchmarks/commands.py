"""Whole commands, each in a process of its own: wall time and peak memory. Needs a Unix."""

import functools
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.io import wavfile

import rlslab
from benchmarks import peers
from benchmarks.measure import best_times, table
from rlslab.data.fir import Fir

BIG = ("data=static", "lambda=0.99", "trials=20000", "steps=2000")
SMALL = ("data=static", "steps=200", "trials=5")
FIT = ("data.y=y", "data.x=[a,b,c]", "lambda=0.999")
README = ("estimator=ivrls", "lambda=0.99")


def _python(
    folder: str, *arguments: str, source: Path = Path(os.devnull), **variables: str
) -> float:
    """Run Python, and return its peak memory in MB."""
    environment = {k: v for k, v in os.environ.items() if k != "MLFLOW_TRACKING_URI"} | variables
    with tempfile.TemporaryFile() as log, source.open("rb") as rows:
        command = [sys.executable, *arguments]
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdin=rows, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{' '.join(command)} failed:\n{log.read().decode()}")
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _command(folder: str, *arguments: str) -> Callable[[], float]:
    return functools.partial(_python, folder, "-m", "rlslab", *arguments)


def _sweep(folder: str, runs: int, *arguments: str) -> Callable[[], float]:
    lams = ",".join(f"{lam:.5f}" for lam in np.linspace(0.9, 1, runs))
    return _command(folder, "-m", *SMALL, f"lambda={lams}", *arguments)


def _row(work: str, ours: float, other: float, is_gain: bool = False) -> list[str]:
    ratio = other / ours if is_gain else ours / other
    compared = f"{ratio:.{1 if ratio > 5 else 2}f} times as {'fast' if is_gain else 'long'}"
    return [work, f"{ours:.1f} s", f"{other:.1f} s", compared]


def simulations(folder: str) -> Iterator[list[str]]:
    x = np.random.default_rng(0).standard_normal((20_000, 4))
    loop = peers.padasip(x, x.sum(axis=1), 0.99, 1e4)
    for tracking in ("tracking=none", "tracking=mlflow"):
        one, two = (_command(folder, *BIG, tracking, f"threads={threads}") for threads in (1, 2))
        single, double, peer = best_times(one, two, loop, rounds=3)
        work = f"20,000 trials of 2000 steps, `{tracking}`; a padasip loop (scaled up)"
        yield _row(work, single, peer * 2000, is_gain=True)
        yield _row("the same on two threads; on one", double, single, is_gain=True)

    spec = rlslab.RunSpec("rls", "static", {"lam": 0.99}, trials=20_000)
    single, double = best_times(
        *(functools.partial(rlslab.run, spec, threads=t) for t in (1, 2)), rounds=3
    )
    yield _row("the same through `rlslab.run`, without start-up", double, single, is_gain=True)


def start_up(folder: str) -> Iterator[list[str]]:
    bare = functools.partial(_python, folder, str(Path(__file__).with_name("bare_hydra.py")))
    ours, yardstick = best_times(_command(folder, *README), bare, rounds=3)
    yield _row("the README's command; bare Hydra and MLflow", ours, yardstick)

    def cold() -> None:
        with tempfile.TemporaryDirectory() as cache:
            _python(folder, "-m", "rlslab", *README, NUMBA_CACHE_DIR=cache)

    yield _row("the same with nothing compiled yet; warm", best_times(cold, rounds=1)[0], ours)


def sweeps(folder: str) -> Iterator[list[str]]:
    def into_a_new_store() -> None:
        with tempfile.TemporaryDirectory() as empty:
            _sweep(empty, 100)()

    stored, first, few = best_times(
        _sweep(folder, 100, "fresh=true"),
        into_a_new_store,
        _sweep(folder, 100, "tracking=none"),
        rounds=3,
    )
    yield _row("a sweep of 100 runs stored in MLflow; with `tracking=none`", stored, few)
    yield _row("the same where it first creates the store", first, few)
    (many,) = best_times(_sweep(folder, 1000, "tracking=none"), rounds=1)
    yield _row("a sweep of 1000 runs, `tracking=none`; of 100", many, few)


def streams(folder: str) -> Iterator[list[str]]:
    log = _log(folder, 400_000)
    streamed, whole = best_times(
        _stream(folder, log),
        _command(folder, "data=file", f"data.path={log.name}", *FIT, "tracking=none"),
        rounds=3,
    )
    yield _row("`stream` with 400,000 rows waiting; a run on the same file", streamed, whole)


def interruptions(folder: str) -> Iterator[list[str]]:
    x = np.random.default_rng(0).standard_normal((50_000, 256))
    y, estimator = x.sum(axis=1), rlslab.RLS(lam=0.999)
    (whole,) = best_times(lambda: estimator.run(x, y, every=1000), rounds=1)
    steps, delays = estimator.steps, []
    # A shell's background job starts with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for share in (0.1, 0.3, 0.5):
        timer = threading.Timer(share * whole, os.kill, (os.getpid(), signal.SIGINT))
        due = time.perf_counter() + share * whole
        try:
            timer.start()
            estimator.run(x, y, every=1000)
            timer.cancel()
        except KeyboardInterrupt:
            delays.append(time.perf_counter() - due)
    if estimator.steps != steps:
        raise RuntimeError("An interrupted run has changed the estimator, or was not interrupted.")
    work = "from Ctrl-C to the end of `run`, n = 256, worst of 3; the whole run"
    yield [work, f"{max(delays):.2f} s", f"{whole:.1f} s", ""]


def _log(folder: str, rows: int) -> Path:
    """Written in parts, since this process's size would count in its children's peaks."""
    path, rng = Path(folder, f"{rows}.csv"), np.random.default_rng(0)
    with path.open("w") as file:
        file.write("a,b,c,y\n")
        for _ in range(rows // 10_000):
            table = rng.standard_normal((10_000, 4))
            table[:, 3] = table @ [1, 2, 3, 0.1]
            np.savetxt(file, table, "%.6f", ",")
    return path


def _stream(folder: str, log: Path) -> Callable[[], float]:
    return functools.partial(_python, folder, "-m", "rlslab", "stream", *FIT, source=log)


def _recording(folder: str, seconds: int) -> str:
    """The key that names a WAV file of speech-like input and its echo."""
    samples = Fir(taps=256, input="speech").trial(8000 * seconds)
    signals = np.column_stack([samples.x[:, 0], samples.y])
    wavfile.write(Path(folder, f"{seconds}.wav"), 8000, (1000 * signals).astype(np.int16))
    return f"data.path={seconds}.wav"


def memory(folder: str) -> Iterator[list[str]]:
    def row(work: str, before: float, after: float) -> list[str]:
        return [work, f"{before:.0f} MB", f"{after:.0f} MB", f"{after / before:.2f}"]

    for fixed, small, large in (
        ("steps=2000", "trials=2000", "trials=20000"),
        ("trials=1", "steps=1000000", "steps=10000000"),
    ):
        run = functools.partial(
            _command, folder, "data=static", "lambda=0.99", "tracking=none", fixed
        )
        yield row(f"`{small}` to `{large}`", run(small)(), run(large)())
    sweep = ("-m", "data=audio", "estimator=rls,lattice,nlms", "lambda=0.9999,1")
    peaks = [_command(folder, *sweep, _recording(folder, seconds))() for seconds in (1, 9, 90)]
    # The first sweep only compiles the kernels and makes the store.
    yield row("A sweep on `audio` with 256 taps, 9 to 90 seconds at 8 kHz", *peaks[1:])
    peaks = [_stream(folder, _log(folder, rows))() for rows in (10_000, 200_000, 2_000_000)]
    # The first stream only compiles the kernels.
    yield row("`stream`, 200,000 to 2,000,000 rows", *peaks[1:])


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _command(folder, "data=static", "tracking=none")()
        # Memory first: a child's peak is never reported as less than its parent's size.
        table("Peak memory", ("Work", "Before", "After", "Ratio"), memory(folder))
        parts = (simulations, start_up, sweeps, streams, interruptions)
        rows = (row for part in parts for row in part(folder))
        table("Whole commands", ("Work; yardstick", "Time", "Yardstick", "Ratio"), rows)
