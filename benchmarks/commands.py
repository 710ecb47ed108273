"""Whole commands, each in a process of its own: wall time and peak memory. Needs a Unix."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import rlslab
from benchmarks import peers
from benchmarks.measure import best_times, table, verdict

BIG = ("data=static", "lambda=0.99", "trials=20000", "steps=2000")
README = ("estimator=ivrls", "lambda=0.99")


def _python(folder: str, *arguments: str, **variables: str) -> float:
    """Run Python, and return its peak memory in MB."""
    environment = {k: v for k, v in os.environ.items() if k != "MLFLOW_TRACKING_URI"} | variables
    with tempfile.TemporaryFile() as log:
        command = [sys.executable, *arguments]
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        if process.returncode:
            raise RuntimeError(f"{' '.join(command)} failed:\n{log.read().decode()}")
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _command(folder: str, *arguments: str) -> Callable[[], float]:
    return functools.partial(_python, folder, "-m", "rlslab", *arguments)


def _row(work: str, ours: float, other: float, ratio: float, target: str = "") -> list[str]:
    return [work, f"{ours:.1f} s", f"{other:.1f} s", f"{ratio:.{1 if ratio > 5 else 2}f}", target]


def times(folder: str) -> Iterator[list[str]]:
    x = np.random.default_rng(0).standard_normal((20_000, 4))
    loop = peers.padasip(x, x.sum(axis=1), 0.99, 1e4)
    for tracking in ("tracking=none", "tracking=mlflow"):
        one, two = (_command(folder, *BIG, tracking, f"threads={threads}") for threads in (1, 2))
        single, double, peer = best_times(one, two, loop, rounds=3)
        ratio = peer * 2000 / single
        work = f"20,000 trials of 2000 steps, `{tracking}`; a padasip loop (scaled up)"
        yield _row(work, single, peer * 2000, ratio, verdict(ratio, at_least=100))
        ratio = single / double
        yield _row(
            "the same on two threads; on one", double, single, ratio, verdict(ratio, at_least=1.6)
        )

    spec = rlslab.RunSpec("rls", "static", {"lam": 0.99}, trials=20_000)
    single, double = best_times(
        *(functools.partial(rlslab.run, spec, threads=t) for t in (1, 2)), rounds=3
    )
    yield _row("the same through `rlslab.run`, without start-up", double, single, single / double)

    bare = functools.partial(_python, folder, str(Path(__file__).with_name("bare_hydra.py")))
    ours, yardstick = best_times(_command(folder, *README), bare, rounds=3)
    ratio = ours / yardstick
    yield _row(
        "the README's command; bare Hydra and MLflow",
        ours,
        yardstick,
        ratio,
        verdict(ratio, at_most=1.6),
    )

    def cold() -> None:
        with tempfile.TemporaryDirectory() as cache:
            _python(folder, "-m", "rlslab", *README, NUMBA_CACHE_DIR=cache)

    (first,) = best_times(cold, rounds=1)
    yield _row("the same with nothing compiled yet; warm", first, ours, first / ours)

    def sweep(runs: int) -> float:
        small = ("-m", "data=static", "steps=200", "trials=5", "tracking=none")
        lams = ",".join(f"{lam:.5f}" for lam in np.linspace(0.9, 1, runs))
        return best_times(_command(folder, *small, f"lambda={lams}"), rounds=1)[0]

    many, few = sweep(1000), sweep(100)
    yield _row(
        "a sweep of 1000 runs with its report, `tracking=none`; of 100", many, few, many / few
    )


def memory(folder: str) -> Iterator[list[str]]:
    for fixed, small, large in (
        ("steps=2000", "trials=2000", "trials=20000"),
        ("trials=1", "steps=1000000", "steps=10000000"),
    ):
        run = functools.partial(
            _command, folder, "data=static", "lambda=0.99", "tracking=none", fixed
        )
        before, after = run(small)(), run(large)()
        ratio = after / before
        yield [
            f"`{small}` to `{large}`",
            f"{before:.0f} MB",
            f"{after:.0f} MB",
            f"{ratio:.2f}",
            verdict(ratio, at_most=1.3),
        ]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _command(folder, "data=static", "tracking=none")()
        # Memory first: a child's peak is never reported as less than its parent's size.
        table("Peak memory", ("Simulation", "Before", "After", "Ratio", "Target"), memory(folder))
        table(
            "Whole commands",
            ("Work; yardstick", "Time", "Yardstick", "Ratio", "Target"),
            times(folder),
        )
