"""Carrying a simulation over missing inputs."""

from collections.abc import Sequence

import numpy as np

from rlslab.kernels.recursions.rpem import BRIDGED_ROWS


def bridged(columns: np.ndarray, fading: bool = False, starts: Sequence[int] = ()) -> np.ndarray:
    """(T, k) with the last values held over short gaps. The array itself if there is no gap.

    With `fading` they tend to the column's mean, as fast as its autocorrelation says. That is
    their expected value, which biases no fit. Nothing is held across the `starts` of records.
    """
    missing = np.isnan(columns)
    if not (missing[1:] > missing[:-1]).any():
        return columns
    rows = np.arange(len(columns))[:, None]
    before = np.maximum.accumulate(np.where(missing, -1, rows))
    after = np.minimum.accumulate(np.where(missing, len(columns), rows)[::-1])[::-1]
    is_short = missing & (before >= 0) & (after - before <= BRIDGED_ROWS + 1)
    if len(starts):
        is_short &= np.searchsorted(starts, before, "right") == np.searchsorted(
            starts, rows, "right"
        )
    held = np.take_along_axis(columns, before, axis=0)
    if fading:
        mean = np.nansum(columns, axis=0) / np.maximum((~missing).sum(axis=0), 1)
        late, early = columns[1:] - mean, columns[:-1] - mean
        squares = np.nansum((late**2 + early**2) / 2, axis=0)
        correlation = np.nansum(late * early, axis=0) / np.where(squares > 0, squares, 1)
        held = mean + (held - mean) * correlation ** (rows - before)
    return np.where(is_short, held, columns)


def after_gaps(lost: np.ndarray) -> np.ndarray:
    """A mask of the rows in which a lost input may still move the output, which no model knows.

    It reaches up to 100 rows past each gap, and leaves at least a third of the rows.
    """
    rows = np.arange(len(lost))
    since = rows - np.maximum.accumulate(np.where(lost, rows, -np.inf))
    return lost | (since < np.quantile(np.minimum(since, 100), 2 / 3, method="lower"))


def stretches(present: np.ndarray) -> list[slice]:
    """The runs of consecutive rows that are true."""
    edges = np.flatnonzero(np.diff(present, prepend=False, append=False))
    return [slice(start, end) for start, end in edges.reshape(-1, 2).tolist()]
