"""Correct digits of the worst coefficient on ill-conditioned problems."""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

import rlslab
from benchmarks import peers
from benchmarks.measure import table

# NIST's Statistical Reference Datasets for linear regression, as they are published.
NIST = Path(os.environ.get("NIST_DIR", Path(__file__).resolve().parents[2] / "shared/data/nist"))
# The peers have no exact start, so each gets whichever of these priors serves it best.
PRIORS = [10.0**power for power in range(4, 33, 4)]

Problem = tuple[str, np.ndarray, np.ndarray, np.ndarray]


def _exact_solution(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The normal equations in rational arithmetic."""
    rows = np.vectorize(Fraction, otypes=[object])(np.column_stack([x, y]))
    system = rows[:, :-1].T @ rows
    for j in range(len(system)):
        pivot = system[j] / system[j, j]
        system -= np.outer(system[:, j], pivot)
        system[j] = pivot
    return system[:, -1].astype(float)


def problems() -> Iterator[Problem]:
    for name in ("Norris", "Longley", "Wampler1", "Filip"):
        path = NIST / f"{name}.dat"
        if path.exists():
            certified = np.array(re.findall(r"^ +B\d+ +(\S+)", path.read_text(), re.M), float)
            data = np.loadtxt(path, skiprows=60)
            x = data[:, 1:] ** (1 if name == "Longley" else np.arange(1, len(certified)))
            yield f"NIST {name}", np.column_stack([np.ones(len(x)), x]), data[:, 0], certified
    t = np.arange(500.0)
    y = 20 + np.sin(t / 100) + 0.1 * np.random.default_rng(0).standard_normal(500)
    for name, x in (
        ("Unix time stamps", np.vander(1.7e9 + t, 2)),
        ("Powers up to 7", np.vander(1 + t, 8)),
    ):
        yield name, x, y, _exact_solution(x, y)


def _digits(call: Callable[[], np.ndarray], exact: np.ndarray) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            error = abs(call() / exact - 1).max()
        except ArithmeticError:
            return 0.0
    return float(-np.log10(max(error, 1e-16))) if error < 1 else 0.0


def row(name: str, x: np.ndarray, y: np.ndarray, exact: np.ndarray) -> list[str]:
    def ours(form: str) -> peers.Call:
        return lambda: rlslab.RLS(p0=np.inf, form=form).run(x, y).theta[-1]

    q, r = np.linalg.qr(x)
    solvers = [
        [lambda: np.linalg.solve(r, q.T @ y)],
        *([ours(form)] for form in ("auto", "ud", "textbook")),
        [peers.statsmodels(x, y)],
        *([peer(x, y, 1.0, p0) for p0 in PRIORS] for peer in (peers.polars_ols, peers.padasip)),
    ]
    return [name, *(f"{max(_digits(call, exact) for call in calls):.1f}" for calls in solvers)]


def main() -> None:
    header = (
        "Problem",
        "Batch QR",
        "`rls`",
        "`form=ud`",
        "`form=textbook`",
        "statsmodels",
        "polars-ols",
        "padasip",
    )
    table("Correct digits", header, (row(*problem) for problem in problems()))
    if not NIST.is_dir():
        print("\nNIST's files were not found. Set NIST_DIR to the folder with Filip.dat.")
