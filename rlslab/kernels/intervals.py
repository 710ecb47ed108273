"""The half-widths of prediction intervals, from the sizes |e| of earlier errors alone.

    scale = a mean of the last SCALE_ROWS sizes, weighted to the newest and with spikes clipped
    score = size / (the scale before it)
    half-width = scale · (a quantile of the last SCORE_ROWS scores, held within limits)

The scale follows changing noise, and the quantile learns its distribution. Both windows are
finite, so an estimator need only keep its last errors, and computes nothing until it is asked.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from rlslab.kernels.compiler import inline, kernel

SCALE_ROWS = 40
SCORE_ROWS = 250
FEWEST_SCORES = 4

_DECAY = 1 - 1 / 15
_CLIP_IN_MEDIANS = 10.0
# Past the largest score, the quantile grows as in a tail as heavy as that of Student's t₃.
_TAIL_EXPONENT = 1 / 3
# The limits of the quantile at the level 0.95, where Gaussian noise has 2.46.
_LOWEST, _HIGHEST = 1.0, 3.5


class Rule(NamedTuple):
    """How wide intervals are to be. The defaults are those of revision 2, which had no guards."""

    level: float
    lowest: float = 0.0
    highest: float = np.inf
    """Scores mislead after rows with next to no error, so their quantile has limits."""
    newest: int = 0
    """Errors are no spikes, but a rise of the noise, if most of so many newest ones are large."""

    @classmethod
    def guarded(cls, level: float) -> "Rule":
        """The limits follow the Gaussian quantile; above 0.95 they leave room for heavy tails."""
        gaussian = NormalDist().inv_cdf((1 - level) / 2) / NormalDist().inv_cdf(0.025)
        heavy = (0.05 / (1 - level)) ** 0.5 if level > 0.95 else 0.0
        return cls(level, _LOWEST * gaussian, _HIGHEST * max(gaussian, heavy), 5)


def half_widths(sizes: np.ndarray, rule: Rule) -> np.ndarray:
    """The half-width before each of the errors, and after the last."""
    widths = np.empty(len(sizes) + 1)
    windows = np.empty(SCALE_ROWS), np.empty(SCORE_ROWS)
    _fill_half_widths(sizes, np.array(rule), widths, np.empty(len(sizes)), *windows)
    return widths


@kernel
def _fill_half_widths(
    sizes: np.ndarray,
    rule: np.ndarray,
    widths: np.ndarray,
    scores: np.ndarray,
    sorted_sizes: np.ndarray,
    sorted_scores: np.ndarray,
) -> None:
    level, lowest, highest, newest = rule[0], rule[1], rule[2], int(rule[3])
    widths[0], scale, count, oldest = np.inf, 0.0, 0, 0
    for t in range(len(sizes)):
        # After errors that were all 0 there is no scale, and so no score.
        scores[t] = sizes[t] / scale
        # The large errors of the start-up make the first scores too small, so those leave early.
        if oldest <= t - SCORE_ROWS or oldest < min((t - FEWEST_SCORES) // 2, SCALE_ROWS):
            if scores[oldest] < np.inf:
                count = _remove(sorted_scores, count, scores[oldest])
            oldest += 1
        if scores[t] < np.inf:
            count = _insert(sorted_scores, count, scores[t])
        if t >= SCALE_ROWS:
            _remove(sorted_sizes, SCALE_ROWS, sizes[t - SCALE_ROWS])
        recent = _insert(sorted_sizes, min(t, SCALE_ROWS - 1), sizes[t])
        median = max(sorted_sizes[recent // 2], _newest_median(sizes, t, min(newest, recent)))
        scale = _scale(sizes, t, recent, median)
        if count >= FEWEST_SCORES:
            quantile = _quantile(sorted_scores, count, level)
            widths[t + 1] = scale * min(max(quantile, lowest), highest)
        else:
            widths[t + 1] = 0.0 if scale == 0 and t >= FEWEST_SCORES else np.inf


@inline
def _newest_median(sizes: np.ndarray, last: int, count: int) -> float:
    median = 0.0
    for age in range(count):
        as_large = 0
        for other in range(count):
            as_large += sizes[last - other] >= sizes[last - age]
        median = max(median, sizes[last - age]) if 2 * as_large > count else median
    return median


@inline
def _scale(sizes: np.ndarray, last: int, recent: int, median: float) -> float:
    limit = _CLIP_IN_MEDIANS * median if median > 0 else np.inf
    weight, weights, total = 1.0, 0.0, 0.0
    for age in range(recent):
        total += weight * min(sizes[last - age], limit)
        weights += weight
        weight *= _DECAY
    return total / weights


@inline
def _quantile(ordered: np.ndarray, count: int, level: float) -> float:
    """A new score falls below the i-th smallest with the probability i/(count + 1)."""
    rank = level * (count + 1)
    if rank >= count:
        return ordered[count - 1] * ((count + 1) * (1 - level)) ** -_TAIL_EXPONENT
    i = int(rank)
    below = ordered[i - 1] if i > 0 else 0.0
    return below + (rank - i) * (ordered[i] - below)


@inline
def _insert(ordered: np.ndarray, count: int, value: float) -> int:
    i = count
    while i > 0 and ordered[i - 1] > value:
        ordered[i] = ordered[i - 1]
        i -= 1
    ordered[i] = value
    return count + 1


@inline
def _remove(ordered: np.ndarray, count: int, value: float) -> int:
    i, carried = count - 1, ordered[count - 1]
    while i > 0 and carried > value:
        i -= 1
        ordered[i], carried = carried, ordered[i]
    return count - 1
