"""Logs of simulated plants, and the published ones."""

import numpy as np
import pandas as pd
from scipy import signal

PUBLISHED = {
    "hair_dryer.dat": {"y": "c2", "u": "c1"},
    "dc_motor.csv": {"y": "y", "u": "u"},
    "heat_exchanger.csv": {"y": "th", "u": "q"},
    "robot_arm.csv": {"y": "y", "u": "u"},
    "tanks.csv": {"y": "yEst", "u": "uEst"},
    "gas_furnace.csv": {"y": "CO2", "u": "InputGasRate"},
}


def plant(a=(-1.5, 0.7), b=(1, 0.5), nk=3, rows=1000, noise=0.1, seed=0):
    """With an offset on both columns, and noise as a share of the output's deviation."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal(rows)
    y = signal.lfilter([*[0] * nk, *b], [1, *a], u)
    return pd.DataFrame({"u": u + 5, "y": y + noise * y.std() * rng.standard_normal(rows) + 20})


def nonlinear(rows=1500, noise=0.01, seed=0, size=1.0):
    """y(t) = 0.6·y(t−1) + u(t−2) + 0.4·u(t−2)² − 0.1·y(t−1)·u(t−2)."""
    rng = np.random.default_rng(seed)
    u, y = size * rng.uniform(-1, 1, rows), np.zeros(rows)
    for t in range(2, rows):
        y[t] = 0.6 * y[t - 1] + u[t - 2] + 0.4 * u[t - 2] ** 2 - 0.1 * y[t - 1] * u[t - 2]
        y[t] += noise * rng.standard_normal()
    return pd.DataFrame({"u": u, "y": y})


def step_test():
    """Gain 0.7, time constants of 140 and 20 rows, and one row of rest."""
    u, a = np.append(0, np.full(800, 50.0)), np.poly(np.exp([-1 / 140, -1 / 20]))
    y = 20 + signal.lfilter([0, 0.7 * a.sum()], a, u)
    return pd.DataFrame({"u": u, "y": np.round(y / 0.3) * 0.3})


def lagged(u, time_constants, gain=1.0, delay=1):
    """Through first-order lags in series, from rest."""
    a = np.poly(np.exp(-1 / np.array(time_constants)))
    return signal.lfilter([*[0] * delay, gain * a.sum()], a, u)
