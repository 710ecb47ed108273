import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import signal


@pytest.fixture(scope="session")
def needs():
    def skip_without(*programs):
        if absent := [name for name in programs if not shutil.which(name)]:
            pytest.skip(f"{' and '.join(absent)} must be installed")

    return skip_without


@pytest.fixture
def gcc(needs):
    needs("gcc")


@pytest.fixture(scope="session")
def log():
    """A plant with two inputs, two further regressors, two categories and a varying noise."""
    rng, rows = np.random.default_rng(0), 900
    u, v, a = rng.standard_normal((3, rows))
    b, variance = rng.uniform(1, 3, rows), rng.uniform(0.5, 2, rows)
    shift, gear = rng.choice(["day", "late", "night"], rows), rng.choice([0.1, 2, 7], rows)
    drive = signal.lfilter([0, 1, 0.5], [1, -1.1, 0.3], u + 0.1 * u**2 + 0.5 * np.roll(v, 1))
    y = 50 + drive + a + (shift == "night") + 0.3 * np.sqrt(variance) * rng.standard_normal(rows)
    columns = {"y": y, "u": u + 0.5, "v": 1000 * v + 5000, "a": a - 20, "b": b}
    columns |= {"shift": shift, "gear": gear, "variance": 0.1 * variance, "w": 1e3 / variance}
    return pd.DataFrame(columns)
