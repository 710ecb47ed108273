"""What `identify` finds on published and on simulated plants, and how its time grows."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, signal

import rlslab
from benchmarks.measure import best_times, table
from rlslab.report.summary import ModelSummary

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
OLDER = {
    "hair_dryer.dat": ("c2", "c1"),
    "dc_motor.csv": ("y", "u"),
    "heat_exchanger.csv": ("th", "q"),
    "robot_arm.csv": ("y", "u"),
    "tanks.csv": ("yEst", "uEst"),
    "gas_furnace.csv": ("CO2", "InputGasRate"),
}
PLANTS = 200


def logs(folder: Path = FOLDER) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each with the columns y, u1, u2, …."""
    for path in sorted(folder.glob("plants/*.csv")):
        yield path.name, pd.read_csv(path).drop(columns="t", errors="ignore")
    for name, (y, u) in OLDER.items():
        if (folder / name).is_file():
            data = rlslab.make_data("file", path=folder / name, y=y, u=u, nk=0, intercept=False)
            samples = data.load().samples  # type: ignore[attr-defined]
            yield name, pd.DataFrame({"y": samples.y, "u1": samples.x[:, 0]})


def held_out_fit(measured: np.ndarray, simulated: np.ndarray) -> float:
    """Over the last 30% of the rows, less the first twentieth of those (8 to 50 rows)."""
    held_out = round(0.3 * len(measured))
    rows = slice(np.clip(held_out // 20, 8, 50) - held_out, None)
    error = np.sqrt(np.mean((measured - simulated)[rows] ** 2))
    return float(100 * (1 - error / measured[rows].std()))


def low_order_simulation(y: np.ndarray, inputs: np.ndarray, fitted: int) -> np.ndarray:
    """By SciPy alone: first or second order, with a dead time for each input."""

    def simulated(shape: np.ndarray, delays: list[int]) -> np.ndarray:
        """`shape` is the logarithm of a time constant, and for order 2 that of a damping."""
        rate, *damping = np.exp(np.clip(shape, -12, 12) * [-1, 1][: len(shape)])
        roots = np.roots([1, 2 * damping[0] * rate, rate**2]) if damping else np.array([-rate])
        a, rows = np.poly(np.exp(roots)).real, np.arange(len(y))
        drives = [u[np.maximum(rows - delay, 0)] for u, delay in zip(inputs, delays, strict=True)]
        columns = signal.lfilter([1], a, [*drives, *np.eye(len(shape), len(y))])
        columns = np.vstack([columns, np.ones(len(y))]).T
        return columns @ np.linalg.lstsq(columns[:fitted], y[:fitted])[0]

    def misses(shape: np.ndarray, delays: list[int]) -> np.ndarray:
        return (y - simulated(shape, delays))[:fitted]

    def cost(shape: np.ndarray, delays: list[int]) -> float:
        return float(np.linalg.norm(misses(shape, delays)))

    found, inputs = [], inputs - inputs[:, :fitted].mean(axis=1, keepdims=True)
    for dampings in ([()], [(0.1,), (1.0,), (3.0,)]):
        delays = [1] * len(inputs)
        starts = (np.log([lag, *more]) for lag in (1, 3, 10, 30, 100, 1000) for more in dampings)
        shape = min(starts, key=partial(cost, delays=delays))
        for index in [*range(len(inputs))] * 3:
            tried = (
                [*delays[:index], d, *delays[index + 1 :]] for d in range(min(fitted // 10, 30))
            )
            delays = min(tried, key=partial(cost, shape))
            shape = optimize.least_squares(misses, shape, args=(delays,)).x
        found.append((cost(shape, delays) * 1.05 ** len(shape), shape, delays))
    return simulated(*min(found, key=lambda one: one[0])[1:])


def published() -> Iterator[list[str]]:
    fits, seconds = [], []
    for name, log in logs():
        inputs, fitted = (
            [column for column in log if column != "y"],
            len(log) - round(0.3 * len(log)),
        )
        y, started = log["y"].to_numpy(), time.process_time()
        model = rlslab.identify(log, "y", inputs, progress=False)
        seconds.append(time.process_time() - started)
        own = model.simulate(log.assign(y=log["y"].where(log.index < fitted)))
        low = low_order_simulation(y, log[inputs].to_numpy().T, fitted)
        fits.append([held_out_fit(y, simulated) for simulated in (own, low)])
        yield [name, ModelSummary(model.result).kind, *(f"{fit:.0f}" for fit in fits[-1])]
    for name, part in (("the first 11", fits[:11]), ("all", fits)) if fits else ():
        yield [f"Mean of {name}", "", *(f"{fit:.0f}" for fit in np.maximum(part, 0).mean(axis=0))]
    yield [
        "Processor time",
        f"median {np.median(seconds):.1f} s, most {max(seconds):.1f} s",
        "",
        "",
    ]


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
        columns = ("Log", "Model", "Held-out fit", "First or second order")
        rlslab.identify(random_plant(0, 300)[0], "y", "u", progress=False)  # Compiles.
        if FOLDER.is_dir():
            table("`identify` on published logs", columns, published())
        table("`identify` on random plants", ("", "Result"), simulated())
