"""The coverage of prediction and forecast intervals, and what smoothing gains for `auto`."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import rlslab
from benchmarks.identify import FOLDER
from benchmarks.measure import table, verdict

Random = np.random.Generator

ROWS, SERIES = 600, 500
_TIME = np.arange(ROWS)
NOISE_SCALES: dict[str, Callable[[Random], np.ndarray]] = {
    "Gaussian": lambda rng: np.ones(ROWS),
    "Student's t₂": lambda rng: np.sqrt(2 / rng.chisquare(2, ROWS)),
    "2% spikes of 50 σ": lambda rng: np.where(rng.random(ROWS) < 0.02, 50, 1),
    "Tenfold steps every 150 rows": lambda rng: np.where(_TIME // 150 % 2, 10, 1),
    "Sevenfold waves of 190 rows": lambda rng: np.exp(np.sin(_TIME / 30)),
}


def coverage() -> Iterator[list[str]]:
    rng, groups = np.random.default_rng(0), np.arange(SERIES).repeat(ROWS)
    for name, scale in NOISE_SCALES.items():
        x = rng.standard_normal((SERIES * ROWS, 4))
        noise = np.concatenate([scale(rng) for _ in range(SERIES)]) * rng.standard_normal(len(x))
        y = 100 * x.sum(axis=1) + noise
        trace = rlslab.RLS(p0=np.inf).run_groups(x, y, groups, interval=0.95)
        held = ((trace.low <= y) & (y <= trace.high)).reshape(SERIES, ROWS)[:, ROWS // 10 :]
        shares = held.mean(axis=1)
        low, high = np.percentile(shares, [2.5, 97.5])
        yield [name, f"{shares.mean():.1%}", f"{low:.1%} to {high:.1%}"]


def measured_coverage() -> Iterator[list[str]]:
    for path in sorted((FOLDER / "drift").glob("*.csv")):
        x = pd.read_csv(path).assign(const=1.0)
        y = x.pop("y").to_numpy()
        if len(y) > 500:
            shares = []
            for estimator in (rlslab.Auto(), rlslab.RLS(lam=0.99, p0=np.inf)):
                trace = estimator.run(x, y, interval=0.95)
                scored = ~np.isnan(trace.innovation) & (trace.step > len(y) // 10)
                shares.append(((trace.low <= y) & (y <= trace.high))[scored].mean())
            yield [path.stem, f"{len(y):,}", *(f"{share:.1%}" for share in shares)]


def forecast_coverage() -> Iterator[list[str]]:
    """From up to 200 origins in the last half of each series, with `auto` learning in between."""
    for path in sorted((FOLDER / "drift").glob("*.csv")):
        frame = pd.read_csv(path)
        half, others = len(frame) // 2, [name for name in frame if name != "y"]
        data, stride = rlslab.from_frame(frame[:half], y="y", x=others), half // 200 + 1
        model, held = rlslab.run(rlslab.RunSpec("auto", data), quiet=True).model, []
        for end in range(half, len(frame) - 20, stride):
            ahead = frame[end : end + 20]
            future = ahead.ffill().bfill().fillna(0)
            found = model.forecast(frame[:end].dropna()[-1:], 20, future).set_axis(ahead.index)
            is_held = (found["low"] <= ahead["y"]) & (ahead["y"] <= found["high"])
            held.append(is_held.where(ahead.notna().all(axis=1)).to_numpy(float)[[0, 4, 19]])
            model.update(frame[end : end + stride])
        yield [path.stem, str(len(held)), *(f"{share:.0%}" for share in np.nanmean(held, axis=0))]


def smoothing() -> Iterator[list[str]]:
    for n, drift in ((1, 0.03), (4, 0.003), (4, 0.03), (4, 0.3), (10, 0.03)):
        rng, squares = np.random.default_rng(0), np.zeros(2)
        for _ in range(10):
            x = np.column_stack([np.ones(2000), rng.standard_normal((2000, n - 1))])
            theta = drift * rng.standard_normal(x.shape).cumsum(axis=0)
            y = (x * theta).sum(axis=1) + 0.5 * rng.standard_normal(2000)
            traces = rlslab.Auto().smooth(x, y), rlslab.Auto().run(x, y)
            squares += [((trace.theta - theta)[200:] ** 2).mean() for trace in traces]
        ratio = np.sqrt(squares[0] / squares[1])
        yield [str(n), f"{drift:g}", f"{ratio:.2f}", verdict(ratio, at_most=0.8)]


def main() -> None:
    table("Coverage of 95% intervals", ("Noise", "Mean", "95% of the series"), coverage())
    header: tuple[str, ...] = ("Series", "Rows", "`auto`", "`rls`, λ = 0.99")
    table("Coverage of 95% intervals on measured series", header, measured_coverage())
    header = ("Series", "Origins", "1 step", "5 steps", "20 steps")
    table("Coverage of 95% forecast intervals on measured series", header, forecast_coverage())
    header = ("n", "Step of the walk", "Smoothed over filtered error", "Target")
    table("`auto.smooth` on a random walk", header, smoothing())
