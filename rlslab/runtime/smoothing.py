"""Each row's θ from all the rows: the smoothers behind `Estimator.smooth`."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from rlslab.errors import InputError
from rlslab.inputs.rows import Rows
from rlslab.kernels.arguments import DECAY, DRIFT, TIMING_COLUMNS, Outputs
from rlslab.kernels.factor import EXTRA_ROWS
from rlslab.kernels.simd.packs import LANES
from rlslab.kernels.smoothing import filter_rows, merge_filters
from rlslab.numerics.constraints import Constraints
from rlslab.numerics.factors import Factors, empty_factor, factor_of
from rlslab.numerics.prior import Prior
from rlslab.numerics.spread import Spread
from rlslab.runtime.backends.base import Backend, Wanted
from rlslab.runtime.clock import Clock
from rlslab.runtime.estimates import Estimates, Reading

SEGMENT_BYTES = 1 << 22
LARGEST_BYTES = 1 << 30

# Two runs of a tracker are compared by their squared errors in a few rows. Beyond the ratio that
# chance gives, the worse one loses weight by a power of the excess.
_COMPARED_ROWS = 6
_CHANCE_RATIO = 10.0
_SHARPNESS = 2


@dataclass(frozen=True)
class Smoothed:
    theta: np.ndarray
    """(T, n)."""
    variances: np.ndarray
    """(T, n): the diagonal of P; NaN for a smoother without one."""
    stderr: np.ndarray | None = None
    readings: np.ndarray | None = None

    def with_reading(self, reading: Reading | None) -> "Smoothed":
        """For a smoother that has no standard errors."""
        if reading is None:
            return self
        # A reading makes a matrix for each row.
        parts = np.array_split(self.theta, 1 + self.theta.size * self.theta.shape[1] // (1 << 20))
        return replace(self, readings=np.vstack([reading(Estimates(p)) for p in parts if len(p)]))


@dataclass(frozen=True)
class TwoFilters:
    """The smoother of `kernels.smoothing`, for filters with P = P/λ + G·Gᴴ between rows."""

    prior: Prior
    lam: float
    drift: np.ndarray | None = None
    """The columns of G, as rows. Only this random walk gives standard errors."""
    clock: Clock | None = None
    constraints: Constraints | None = None
    reading: Reading | None = None

    def smooth(
        self,
        rows: Rows,
        noise_cov: np.ndarray | None = None,
        paths: np.ndarray | None = None,
        distrust: np.ndarray | None = None,
    ) -> Smoothed:
        """`paths` and `distrust` are those of `merge_filters`.

        Only the first factor of each segment of rows is stored, and the others are computed
        again on the way back. So the factors take O(√T·n²) memory, not O(T·n²).
        """
        n, dtype = rows.shape.n, rows.shape.dtype
        forward = _padded(factor_of(self.prior), dtype)
        length = min(rows.steps, max(math.isqrt(rows.steps), SEGMENT_BYTES // forward.nbytes))
        segments = [slice(first, first + length) for first in range(0, rows.steps, length)]
        _refuse_too_large((len(segments) + 2 * length) * forward.nbytes, rows)
        drift = _padded(np.empty((0, n)) if self.drift is None else self.drift, dtype)
        # The 2 is for the scratch rows of a factor of one parameter.
        room = np.zeros((4, 2 * _padded(empty_factor(n + len(drift)), dtype).size), dtype)
        model, rows = (drift, _padded(self.prior.theta, dtype), room), rows.dated_only()
        timing = self._timing(rows)
        kept = np.zeros((2, length, n + EXTRA_ROWS, forward.shape[1]), dtype)
        starts = [forward.copy()]
        for part in segments[:-1]:
            x, y = _whitened(rows, noise_cov, part)
            filter_rows(forward, kept[0], x, y, timing[part], *model, False)
            starts.append(forward.copy())
        backward = _padded(empty_factor(n), dtype)
        theta, variances = np.empty((rows.steps, n), dtype), np.empty((rows.steps, n))
        paths = np.empty((0, 2, n), dtype) if paths is None else paths
        distrust = np.ones(rows.steps) if distrust is None else distrust
        stderr = np.empty((rows.steps, n))
        readings = np.empty((rows.steps, self.reading.width if self.reading else 0))
        for part in reversed(segments):
            x, y = _whitened(rows, noise_cov, part)
            filter_rows(starts.pop(), kept[0], x, y, timing[part], *model, False)
            filter_rows(backward, kept[1], x, y, timing[1:][part], *model, True)
            outputs = theta[part], variances[part], room
            merge_filters(kept[0], kept[1], paths[part], distrust[part], *outputs)
            estimates = self._estimates(theta[part], variances[part], kept[0, : len(y), :, :n])
            theta[part] = estimates.theta
            if self.drift is not None:
                wanted = Wanted(stderr=True, reading=self.reading)
                wanted.read(estimates, stderr[part], readings[part])
        if self.drift is None:
            return Smoothed(theta, variances)
        return Smoothed(theta, variances, stderr, readings)

    def _timing(self, rows: Rows) -> np.ndarray:
        """With one more row, from which the backward filter comes."""
        timing = np.zeros((rows.steps + 1, TIMING_COLUMNS))
        timing[:, DECAY], timing[:, DRIFT] = self.lam, 1.0
        if self.clock:
            timing[:-1] = self.clock.advanced(rows)[1][0]
        return timing

    def _estimates(self, theta: np.ndarray, variances: np.ndarray, merged: np.ndarray) -> Estimates:
        spread = functools.cache(lambda: Spread.of_factors(Factors(merged)))
        free = Estimates(theta, lambda: np.sqrt(variances), spread, knows_noise=True)
        if self.constraints is None:
            return free
        theta, sides = self.constraints.project(theta, spread())
        return replace(free, theta=theta, constraints=self.constraints, sides=sides)


def both_ways(fresh: Backend, prior: Prior, rows: Rows, forward: Outputs) -> Smoothed:
    """A tracker's estimates forwards and backwards in time, in a weighted mean.

    Each side weighs in with the information of its nearby rows, so it has no say in what it has
    not seen, and with less where it has just been predicting worse, as after a jump.
    """
    n, reverse = rows.shape.n, slice(None, None, -1)
    paths = np.empty((rows.steps, 2, n), rows.shape.dtype)
    backward = fresh.feed(rows.during(reverse), Wanted())
    if not fresh.running[0]:
        backward.theta[0, fresh.stop_row[0] :] = np.nan
    # The backward side of row t ends at row t + 1.
    paths[:, 0] = forward.theta[0]
    paths[:-1, 1], paths[-1, 1] = backward.theta[0, reverse][1:], prior.theta
    with np.errstate(all="ignore"):
        behind = _recent_squares(backward.innovation[0])[reverse]
        ratio = behind / _recent_squares(forward.innovation[0])
        excess = ratio / ratio.clip(1 / _CHANCE_RATIO, _CHANCE_RATIO)
        distrust = np.nan_to_num(excess**_SHARPNESS, nan=1.0).clip(1e-6, 1e6)
    filters = TwoFilters(prior, lam=1 - 1 / (25 + 5 * n))
    theta = filters.smooth(rows, None, paths, distrust).theta
    return Smoothed(theta, np.broadcast_to(np.nan, theta.shape))


def _recent_squares(innovation: np.ndarray) -> np.ndarray:
    """After each row, the mean squared innovation of the last rows that were not missing."""
    squares = abs(innovation) ** 2
    counts = (~np.isnan(squares)).sum(axis=1)
    seen = np.append(np.nansum(squares, axis=1)[counts > 0] / counts[counts > 0], 0.0)
    sums = np.convolve(seen, np.ones(_COMPARED_ROWS))[: len(seen) - 1]
    means = sums / np.minimum(np.arange(1, len(seen)), _COMPARED_ROWS)
    return np.append(np.nan, means)[np.cumsum(counts > 0)]


def _whitened(
    rows: Rows, noise_cov: np.ndarray | None, part: slice
) -> tuple[np.ndarray, np.ndarray]:
    """x and y with noise of unit covariance, and zeros for what is missing."""
    table = np.concatenate([rows.x[0, part], rows.y[0, part, :, None]], axis=2)
    seen = ~np.isnan(table).any(axis=2)
    table[~seen] = 0
    if noise_cov is not None:
        cov = noise_cov[0, part] if noise_cov.shape[1] > 1 else noise_cov[0]
        cov = np.where(seen[:, :, None] & seen[:, None, :], cov, np.eye(seen.shape[1]))
        table = np.linalg.solve(np.linalg.cholesky(cov), table)
    return np.ascontiguousarray(table[..., :-1]), np.ascontiguousarray(table[..., -1])


def _padded(array: np.ndarray, dtype: type) -> np.ndarray:
    padded = np.zeros((*array.shape[:-1], -(-array.shape[-1] // LANES) * LANES), dtype)
    padded[..., : array.shape[-1]] = array
    return padded


def _refuse_too_large(size: int, rows: Rows) -> None:
    if size > LARGEST_BYTES:
        raise InputError(
            f"Smoothing {rows.steps:,} rows of {rows.shape.n} parameters needs "
            f"{size / LARGEST_BYTES:.1f} GB, and the limit is 1 GB. Use fewer parameters, or "
            "smooth the rows in overlapping parts."
        )
