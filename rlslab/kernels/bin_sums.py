"""Reducing a chunk of traces to sums over bins of time.

Each sum is taken in the order of time, so it does not matter where the chunks are cut.
Complex arrays come as their real views, with twice the columns.
"""

import numpy as np

from rlslab.kernels.compiler import inline, kernel
from rlslab.kernels.simd.packs import Pointer, address, at

QUANTITIES = 13
(
    COUNT,  # of the innovations' real parts that are present
    SUM,
    SQUARES,
    PAIRS,  # of such parts with the step before, their sum and their product
    PAIR_SUM,
    PAIR_PRODUCT,
    NIS_COUNT,
    NIS_SUM,
    ERROR_SUM,  # of ‖θ̂ − θ‖² and tr(P), in the last quarter only
    TRACE_SUM,
    ERROR_AT_END,  # of the bin
    TRACE_AT_END,
    COMPLETE,  # 1 once the trial has reached the bin's end
) = range(QUANTITIES)


@kernel
def add_chunk(
    start: int,
    lengths: np.ndarray,
    ends: np.ndarray,
    tail: int,
    theta: np.ndarray,
    truth: np.ndarray,
    innovation: np.ndarray,
    trace_p: np.ndarray,
    variance: np.ndarray,
    previous: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each trial's first `lengths[trial]` rows, which follow step `start`, to its sums.

    `ends` has each bin's last step, and the last quarter begins after step `tail`.
    """
    trials, steps, channels = innovation.shape
    p, n = theta.shape[2], truth.shape[2]
    truth_stride = n if truth.shape[1] > 1 else 0
    for trial in range(trials):
        estimates = at(address(theta), trial * steps * p)
        truths = at(address(truth), trial * truth.shape[1] * n)
        traces = at(address(trace_p), trial * steps)
        low = 0
        for b in range(len(ends)):
            high = min(ends[b] - start, lengths[trial])
            if high <= low:
                continue
            own = at(address(sums), (trial * len(ends) + b) * QUANTITIES)
            errors = at(address(innovation), (trial * steps + low) * channels)
            last = at(address(previous), trial * channels)
            _add_innovations(own, errors, high - low, channels, last)
            if variance.size > 0:
                m = variance.shape[2]
                spreads = at(address(variance), (trial * steps + low) * m)
                _add_normalised(own, errors, spreads, (high - low) * m, channels // m)
            error_sum, trace_sum, error = own[ERROR_SUM], own[TRACE_SUM], 0.0
            for t in range(low if ends[b] > tail else high - 1, high):
                error = 0.0
                for i in range(n):
                    miss = estimates[t * p + i] - truths[t * truth_stride + i]
                    error += miss * miss
                error_sum, trace_sum = error_sum + error, trace_sum + traces[t]
            if ends[b] > tail:
                own[ERROR_SUM], own[TRACE_SUM] = error_sum, trace_sum
            if start + high == ends[b]:
                own[ERROR_AT_END], own[TRACE_AT_END], own[COMPLETE] = error, traces[high - 1], 1.0
            low = high


@inline
def _add_innovations(own: Pointer, errors: Pointer, steps: int, width: int, last: Pointer) -> None:
    count, total, squares = own[COUNT], own[SUM], own[SQUARES]
    pairs, pair_sum, product = own[PAIRS], own[PAIR_SUM], own[PAIR_PRODUCT]
    for i in range(steps * width):
        e, before = errors[i], errors[i - width] if i >= width else last[i]
        if e == e:
            count, total, squares = count + 1, total + e, squares + e * e
            if before == before:
                pairs, pair_sum, product = pairs + 1, pair_sum + (e + before), product + e * before
    for i in range(width):
        last[i] = errors[(steps - 1) * width + i]
    own[COUNT], own[SUM], own[SQUARES] = count, total, squares
    own[PAIRS], own[PAIR_SUM], own[PAIR_PRODUCT] = pairs, pair_sum, product


@inline
def _add_normalised(own: Pointer, errors: Pointer, spreads: Pointer, size: int, parts: int) -> None:
    count, total = own[NIS_COUNT], own[NIS_SUM]
    for i in range(size):
        if spreads[i] < np.inf:
            count += 1
            for part in range(i * parts, (i + 1) * parts):
                total += errors[part] * errors[part] / spreads[i]
    own[NIS_COUNT], own[NIS_SUM] = count, total
