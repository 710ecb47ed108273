"""Long filters, and the exact start with many parameters. All times are processor times."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import rlslab
from benchmarks import peers
from benchmarks.measure import table, verdict
from rlslab.inputs.delay_line import DelayLine

LAM, SAMPLES = 0.9999, 40_000
# The methods that cost n² take fewer samples, in about this many operations.
OPERATIONS = 2_000_000_000
PARAMETERS, FEW_ROWS, MANY_ROWS = 256, 1000, 11_000

Call = Callable[[], object]


def least_seconds(*rivals: Call, rounds: int = 3) -> np.ndarray:
    """They take turns, after one round that compiles."""
    seconds = np.empty((rounds + 1, len(rivals)))
    for round_, i in np.ndindex(seconds.shape):
        started = time.process_time()
        rivals[i]()
        seconds[round_, i] = time.process_time() - started
    return seconds[1:].min(axis=0)


def _ours(name: str, u: np.ndarray, y: np.ndarray, taps: int) -> Call:
    settings = {"lam": LAM} if name in ("lattice", "rls") else {}
    return lambda: rlslab.make_estimator(name, **settings).filter(u, y, taps)


def _padasip(u: np.ndarray, y: np.ndarray, taps: int) -> Call:
    return peers.padasip(DelayLine.of(np.zeros(taps), u, y).x[0, :, 0], y, LAM, 1.0)


def _pyroomacoustics(u: np.ndarray, y: np.ndarray, taps: int) -> Call:
    from pyroomacoustics.adaptive import RLS

    def call() -> None:
        peer = RLS(taps, lmbd=LAM, dtype=np.float64)
        for sample, output in zip(u, y, strict=True):
            peer.update(sample, output)

    return call


def filters(taps: int, target: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    u = rng.standard_normal(SAMPLES)
    y = np.convolve(u, rng.standard_normal(taps))[:SAMPLES] + 0.1 * rng.standard_normal(SAMPLES)
    some = OPERATIONS // taps**2
    rivals: dict[str, tuple[Callable[..., Call], int]]
    rivals = {f"`{n}`": (partial(_ours, n), SAMPLES) for n in ("lattice", "nlms", "lms", "apa")}
    rivals["`rls`"] = partial(_ours, "rls"), some
    for name, peer in (("padasip", _padasip), ("pyroomacoustics", _pyroomacoustics)):
        if find_spec(name):
            rivals[f"{name}'s RLS"] = peer, some // 100
    calls = (prepare(u[:count], y[:count], taps) for prepare, count in rivals.values())
    seconds = least_seconds(*calls) / [count for _, count in rivals.values()]
    for name, own in zip(rivals, seconds, strict=True):
        ratio = own / seconds[0]
        goal = verdict(ratio, at_least=target) if name == "`rls`" else ""
        yield [f"{taps:,}", name, f"{own * 1e6:,.1f} µs", f"{ratio:,.1f}", goal]


def _file_run(path: Path, names: list[str], lam: float, p0: float) -> None:
    data = {"path": str(path), "y": "y", "x": names}
    rlslab.run(rlslab.RunSpec("rls", "file", {"lam": lam, "p0": p0}, data), quiet=True)


def exact_start(folder: Path) -> Iterator[list[str]]:
    """A row's cost is the difference between a long file and a short one."""
    rng, names = np.random.default_rng(0), [f"x{i}" for i in range(PARAMETERS)]
    frame = pd.DataFrame(rng.standard_normal((MANY_ROWS, PARAMETERS)), columns=names)
    frame["y"] = frame.sum(axis=1) + rng.standard_normal(MANY_ROWS)
    paths = {rows: folder / f"{rows}.parquet" for rows in (FEW_ROWS, MANY_ROWS)}
    for rows, path in paths.items():
        frame[:rows].to_parquet(path)
    for lam in (1.0, LAM):
        calls = (
            partial(_file_run, p, names, lam, p0) for p0 in (np.inf, 100) for p in paths.values()
        )
        exact, finite = np.diff(least_seconds(*calls).reshape(2, 2))[:, 0] / (MANY_ROWS - FEW_ROWS)
        times = (f"{seconds * 1e6:,.0f} µs" for seconds in (exact, finite))
        yield [f"{lam:g}", *times, f"{exact / finite:.1f}", verdict(exact / finite, at_most=3)]


def main() -> None:
    header = ("Taps", "Method", "For each sample", "Over `lattice`", "Target")
    table("Adaptive filters", header, (*filters(256, 25), *filters(1024, 100)))
    header = ("λ", "`p0=inf`", "`p0=100`", "Ratio", "Target")
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", rlslab.ResultWarning)
        table(f"A row of a file with {PARAMETERS} parameters", header, exact_start(Path(folder)))
