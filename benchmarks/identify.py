"""What `identify` finds on published and on simulated plants, and how its time grows."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

import rlslab
from benchmarks.measure import best_times, table
from rlslab.report.summary import ModelSummary

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
PUBLISHED: dict[str, dict[str, Any]] = {
    "hair_dryer.dat": {"y": "c2", "u": "c1"},
    "dc_motor.csv": {"y": "y", "u": "u"},
    "heat_exchanger.csv": {"y": "th", "u": "q"},
    "robot_arm.csv": {"y": "y", "u": "u"},
    "tanks.csv": {"y": "yEst", "u": "uEst", "validation_y": "yVal", "validation_u": "uVal"},
    "gas_furnace.csv": {"y": "CO2", "u": "InputGasRate"},
}
PLANTS = 200


def published() -> Iterator[list[str]]:
    for name, columns in PUBLISHED.items():
        if (FOLDER / name).is_file():
            result = rlslab.identify(FOLDER / name, **columns).result
            fit = result.metrics["holdout_simulation_fit"]
            yield [name, ModelSummary(result).kind, f"{fit:.1f}%"]


def random_plant(seed: int, rows: int = 2000) -> tuple[dict[str, np.ndarray], int]:
    """A log and its delay. Orders are 1 to 4, and the noise is a tenth of the output."""
    rng = np.random.default_rng(seed)
    order, delay = seed % 4 + 1, int(rng.integers(11))
    pairs = rng.uniform(0.3, 0.95, order // 2) * np.exp(1j * rng.uniform(0.1, 2, order // 2))
    a = np.poly([*pairs, *pairs.conj(), *rng.uniform(0.2, 0.95, order % 2)]).real
    u = rng.standard_normal(rows)
    y = signal.lfilter([*[0] * delay, *rng.standard_normal(order)], a, u)
    return {"u": u, "y": y + 0.1 * y.std() * rng.standard_normal(rows)}, delay


def simulated() -> Iterator[list[str]]:
    right = 0
    for log, delay in map(random_plant, range(PLANTS)):
        structure = rlslab.identify(log, "y", "u").structure
        right += structure.is_linear and structure.nk == (delay,)
    yield ["Linear, with the right delay", f"{right} of {PLANTS}"]
    calls = (partial(rlslab.identify, random_plant(3, n)[0], "y", "u") for n in (10_000, 100_000))
    short, long = best_times(*calls, rounds=1)
    yield ["10,000 rows of a plant of order 4", f"{short:.1f} s"]
    yield ["100,000 rows, over that", f"{long / short:.1f}"]


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        table("`identify` on published logs", ("Log", "Model", "Held-out fit"), published())
        table("`identify` on random plants", ("", "Result"), simulated())
