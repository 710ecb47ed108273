"""How near `auto` comes to estimators that are tuned in hindsight, and how honest its errors are.

Set DRIFT_DIR to a folder of CSV files, each with `y` and its regressors, to score those too.
"""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import rlslab
from benchmarks.measure import table, verdict
from rlslab.data.base import Measured

LAMBDAS = [1, *(1 - 1 / np.geomspace(3, 20_000, 36))]
SCENARIOS: dict[str, dict[str, Any]] = {
    "Slow walk": {"drift": 0.001},
    "Fast walk": {"drift": 0.05},
    "Walk of one parameter": {"drift": 0.05, "moving": 1},
    "Sine": {"motion": "sine", "period": 2000},
    "Jumps": {"motion": "jumps", "period": 1500},
    "Alternating drift": {"motion": "alternating", "period": 2000, "drift": 0.03},
    "Static": {"drift": 0},
}
# The standard deviation of each parameter's steps, the constant's first, and the share of spikes.
WALKS: dict[str, tuple[list[float], float]] = {
    "The level, by 0.1": ([0.1, 0, 0, 0, 0], 0),
    "The level, by 0.02": ([0.02, 0, 0, 0, 0], 0),
    "One slope, by 0.05": ([0, 0.05, 0, 0, 0], 0),
    "One slope, by 0.01": ([0, 0.01, 0, 0, 0], 0),
    "2 of 20, by 0.05": ([0.05, 0.05, *[0] * 18], 0),
    "All, by 0.02": ([0.02] * 5, 0),
    "The level, by 0.1, with 2% spikes": ([0.1, 0, 0, 0, 0], 0.02),
    "All, by 0.02, with 2% spikes": ([0.02] * 5, 0.02),
}


def regret(n: int, settings: dict[str, Any], steps: int = 8000, trials: int = 20) -> str:
    data = rlslab.make_data("drifting", n=n, **settings)
    assert isinstance(data, rlslab.Simulation)
    lams = LAMBDAS if steps == 8000 else [1]
    errors = np.zeros(1 + len(lams))
    for trial in range(trials):
        samples = data.trial(steps, trial=trial)
        for i, estimator in enumerate([rlslab.Auto(), *(rlslab.RLS(lam=lam) for lam in lams)]):
            miss = estimator.run(samples.x, samples.y).theta - samples.theta
            errors[i] += (miss[steps // 4 :] ** 2).sum()
    return f"{errors[0] / errors[1:].min():.2f}"


def against_the_best_lambda() -> Iterator[list[str]]:
    for name, settings in SCENARIOS.items():
        yield [name, *(regret(n, settings) for n in (2, 5, 20))]
    yield ["Static, 128,000 steps", *(regret(n, {"drift": 0}, 128_000, 10) for n in (2, 5, 20))]


def against_kalman(drift: np.ndarray, spikes: float, steps: int = 4000) -> list[str]:
    """The Kalman filter knows Q and R, and which rows are spikes."""
    squares, covered, found, scored = np.zeros(2), [], [], slice(steps // 10, None)
    for seed in range(100, 140):
        rng = np.random.default_rng(seed)
        x, moves = rng.standard_normal((2, steps, len(drift)))
        x[:, 0], theta = 1, 1 + np.cumsum(drift * moves, axis=0)
        y = (x * theta).sum(axis=1) + rng.standard_normal(steps)
        hit, auto = rng.random(steps) < spikes, rlslab.Auto()
        own = auto.run(x, y + 50 * hit * rng.choice([-1, 1], steps), stderr=True)
        told = rlslab.Kalman(q=drift**2).run(x, np.where(hit, np.nan, y))
        for i, trace in enumerate([own, told]):
            squares[i] += ((x[1:] * (theta[1:] - trace.theta[:-1])).sum(axis=1)[scored] ** 2).sum()
        assert own.stderr is not None
        covered.append((abs(own.theta - theta) < 1.96 * own.stderr)[scored].mean(axis=0))
        found.append(auto.drift)
    ratio, moving = np.sqrt(squares[0] / squares[1]), drift > 0
    coverage, rates = np.mean(covered, axis=0), np.array(found)
    return [
        f"{ratio:.2f}",
        verdict(ratio, at_most=1.2),
        *(f"{coverage[part].mean():.1%}" if part.any() else "" for part in (moving, ~moving)),
        f"{np.median(rates[:, moving] / drift[moving]):.2f}",
        f"{((rates > 0) != moving).mean():.1%}",
    ]


def published_series() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name in ("co2", "sea_temperature", "sunspots", "inflation", "interest"):
        data = rlslab.make_data("published", series=name)
        assert isinstance(data, Measured)
        samples = data.load().samples
        yield name, samples.x, samples.y


def series_in(folder: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for path in sorted(Path(folder).glob("*.csv")):
        frame = pd.read_csv(path).assign(const=1.0)
        yield path.stem, frame.drop(columns="y").to_numpy(), frame["y"].to_numpy()


def on_measured(series: Iterable[tuple[str, np.ndarray, np.ndarray]]) -> Iterator[list[object]]:
    ratios = []
    for name, x, y in series:
        fixed = []
        for lam in [0.5, *LAMBDAS]:
            with warnings.catch_warnings(action="ignore"), suppress(rlslab.DivergenceError):
                fixed.append(_prediction_error(rlslab.RLS(lam=lam, p0=np.inf), x, y))
        ratios.append(_prediction_error(rlslab.Auto(), x, y) / min(fixed))
        yield [name, len(y), f"{ratios[-1]:.3f}"]
    yield ["Geometric mean", "", f"{np.exp(np.log(ratios).mean()):.3f}"]


def _prediction_error(estimator: rlslab.Estimator, x: np.ndarray, y: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(estimator.run(x, y).innovation[len(y) // 10 :] ** 2)))


def main() -> None:
    table(
        "`auto` against the best fixed λ",
        ("Parameters' motion", "n = 2", "n = 5", "n = 20"),
        against_the_best_lambda(),
    )
    table(
        "`auto` against the Kalman filter that knows Q",
        ("What moves", "Error", "Target", "Covers moving", "Covers still", "Rate", "Misnamed"),
        ([name, *against_kalman(np.array(q), spikes)] for name, (q, spikes) in WALKS.items()),
    )
    header = ("Series", "Rows", "Error over the best λ's")
    table("`auto` on `data=published`", header, on_measured(published_series()))
    if folder := os.environ.get("DRIFT_DIR"):
        table("`auto` on the series in DRIFT_DIR", header, on_measured(series_in(folder)))
