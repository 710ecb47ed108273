"""The other libraries. Each function prepares its input, and returns the call to be timed.

That call returns the last θ.
"""

import math
from collections.abc import Callable

import numpy as np

Call = Callable[[], np.ndarray]


def polars_ols(
    x: np.ndarray, y: np.ndarray, lam: float, p0: float, groups: np.ndarray | None = None
) -> Call:
    import polars as pl
    from polars_ols import RLSKwargs, compute_recursive_least_squares

    frame = pl.DataFrame({"y": y, **{f"x{i}": column for i, column in enumerate(x.T)}})
    half_life = math.log(0.5) / math.log(lam) if lam < 1 else None
    options = RLSKwargs(half_life=half_life, initial_state_covariance=p0)
    columns = [pl.col(name) for name in frame.columns]
    fit = compute_recursive_least_squares(*columns, mode="coefficients", rls_kwargs=options)
    if groups is not None:
        frame, fit = frame.with_columns(group=groups), fit.over("group")
    return lambda: np.array(list(frame.select(fit)[-1, 0].values()), float)


def padasip(x: np.ndarray, y: np.ndarray, lam: float, p0: float) -> Call:
    from padasip.filters import FilterRLS

    rows = list(zip(x, y.tolist(), strict=True))

    def call() -> np.ndarray:
        peer = FilterRLS(x.shape[1], mu=lam, eps=1 / p0, w="zeros")
        for row, value in rows:
            peer.adapt(value, row)
        return peer.w

    return call


def statsmodels(x: np.ndarray, y: np.ndarray) -> Call:
    from statsmodels.regression.recursive_ls import RecursiveLS

    return lambda: RecursiveLS(y, x).filter(return_ssm=True).filtered_state[:, -1]


def filterpy(x: np.ndarray, y: np.ndarray, cov: np.ndarray, q: float, p0: float) -> Call:
    from filterpy.kalman import KalmanFilter

    def call() -> np.ndarray:
        peer = KalmanFilter(x.shape[2], x.shape[1])
        peer.P, peer.Q = p0 * peer.P, q * peer.Q
        for A, block, R in zip(x, y, cov, strict=True):
            peer.predict()
            peer.update(block[:, None], R, A)
        return peer.x[:, 0]

    return call
