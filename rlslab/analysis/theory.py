"""The error of least squares with forgetting, for independent regressors and a random walk."""

import math

import numpy as np

from rlslab.data.base import Moments


def mean_squared_error(moments: Moments, lam: float, steps: np.ndarray) -> np.ndarray:
    """E‖θ̂ − θ‖² after so many steps, taking the estimate as a weighted mean of the past.

    It tends to c·σ²·tr(Rₓ⁻¹) + λ²·tr(Q)/(1−λ²) with c = (1−λ)/(1+λ), and with λ = 1 and Q = 0
    it is the Cramér–Rao bound σ²·tr(Rₓ⁻¹)/t.
    """
    t = np.asarray(steps, float)
    noise, lag = 1 / t, (t - 1) * (2 * t - 1) / (6 * t)
    # While next to nothing is forgotten, the general formula is all rounding error.
    forgets = t * (1 - lam) > 1e-3
    if forgets.any():
        t, left = t[forgets], lam ** t[forgets]
        noise[forgets] = (1 - lam) / (1 + lam) * (1 + left) / (1 - left)
        squares = (lam**2 - left**2) / (1 - lam**2) - 2 * left * (lam - left) / (1 - lam)
        lag[forgets] = (squares + (t - 1) * left**2) / (1 - left) ** 2
    return moments.noise_load * noise + moments.drift_load * lag


def best_lambda(moments: Moments) -> float | None:
    """1 − √(tr Q/(σ²·tr Rₓ⁻¹)), or None where that is too far from 1 to hold."""
    if not moments.drift_load < moments.noise_load / 4:
        return None
    return 1 - math.sqrt(moments.drift_load / moments.noise_load)
