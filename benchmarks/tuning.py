"""The mean squared error of `auto` over that of `rls` with the best fixed λ in hindsight."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import rlslab
from benchmarks.measure import table

LAMBDAS = [1, *(1 - 1 / np.geomspace(3, 20_000, 36))]
SCENARIOS: dict[str, dict[str, Any]] = {
    "Slow walk": {"drift": 0.001},
    "Fast walk": {"drift": 0.05},
    "Sine": {"motion": "sine", "period": 2000},
    "Jumps": {"motion": "jumps", "period": 1500},
    "Calm and storm": {"motion": "alternating", "period": 2000, "drift": 0.03},
    "Static": {"drift": 0},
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


def rows() -> Iterator[list[str]]:
    for name, settings in SCENARIOS.items():
        yield [name, *(regret(n, settings) for n in (2, 5, 20))]
    yield ["Static, 128,000 steps", *(regret(n, {"drift": 0}, 128_000, 10) for n in (2, 5, 20))]


def main() -> None:
    table(
        "`auto` against the best fixed λ",
        ("Parameters' motion", "n = 2", "n = 5", "n = 20"),
        rows(),
    )
