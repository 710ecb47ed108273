"""95% intervals for the ratio of two root mean square errors made on the same data.

Both take squared errors, pair by pair, and work on the logarithm of the ratio, so that the
interval for b against a is the reciprocal of that for a against b.
"""

import math
from functools import lru_cache

import numpy as np

Interval = tuple[float, float]

RESAMPLES = 2000
FEWEST_ROWS = 16


def trial_interval(errors: np.ndarray, reference: np.ndarray) -> Interval | None:
    """From independent trials, by the jackknife. None with fewer than two finite pairs."""
    pairs = _finite_pairs(errors, reference)
    count = pairs.shape[1]
    if count < 2:
        return None
    # Not the total less each term, which cancels when one trial dwarfs the rest.
    left_out = np.zeros_like(pairs)
    left_out[:, 1:] += pairs.cumsum(axis=1)[:, :-1]
    left_out[:, :-1] += pairs[:, ::-1].cumsum(axis=1)[:, -2::-1]
    return _interval(pairs, left_out, inflation=count - 1)


def block_interval(errors: np.ndarray, reference: np.ndarray, seed: int = 0) -> Interval | None:
    """From one series of dependent rows, by resampling blocks of consecutive rows.

    None with fewer than `FEWEST_ROWS` finite pairs.
    """
    pairs = _finite_pairs(errors, reference)
    rows = pairs.shape[1]
    if rows < FEWEST_ROWS:
        return None
    # Few and long: an estimator's memory ties rows together, and Student's t pays for the few.
    count = round(1.5 * math.cbrt(rows))
    blocks = np.add.reduceat(pairs, np.arange(count) * rows // count, axis=1)
    return _interval(blocks, blocks @ _draws(count, seed), inflation=count / (count - 1))


def difference_interval(differences: np.ndarray) -> Interval | None:
    """Student's, for the mean of the finite differences of paired trials; None with under two."""
    from scipy.special import stdtrit

    differences = differences[np.isfinite(differences)]
    if (count := len(differences)) < 2:
        return None
    reach = stdtrit(count - 1, 0.975) * differences.std(ddof=1) / np.sqrt(count)
    return float(differences.mean() - reach), float(differences.mean() + reach)


def _finite_pairs(errors: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """(2, pairs), scaled so that no sum overflows."""
    pairs = np.array([errors, reference], dtype=float)
    pairs = pairs.compress(np.isfinite(pairs).all(axis=0), axis=1)
    return pairs / (pairs.max(initial=0.0) or 1.0)


@lru_cache(maxsize=2)
def _draws(count: int, seed: int) -> np.ndarray:
    """(count, RESAMPLES): how often each resample takes each block."""
    rng = np.random.default_rng(seed)
    return rng.multinomial(count, np.full(count, 1 / count), RESAMPLES).T.astype(float)


def _interval(units: np.ndarray, resampled: np.ndarray, inflation: float) -> Interval | None:
    """Student's interval, with the standard error taken from resampled sums of the units."""
    from scipy.special import stdtrit  # Slow to load, and a single run has no use for it.

    if not resampled.all():
        return None
    centre = np.subtract(*np.log(units.sum(axis=1))) / 2
    replicates = np.subtract(*np.log(resampled)) / 2
    reach = stdtrit(units.shape[1] - 1, 0.975) * math.sqrt(inflation * replicates.var())
    with np.errstate(over="ignore"):
        return float(np.exp(centre - reach)), float(np.exp(centre + reach))
