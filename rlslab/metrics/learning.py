"""A filter's metrics and learning curves, in decibels. They need θ only where curves are read."""

import numpy as np

from rlslab.inputs.rows import Rows
from rlslab.kernels import bin_sums as sums
from rlslab.metrics.sums import BinSums, Timeline, Totals
from rlslab.result_types import Curves

BLOCKS = 512
"""Of the second half of the steps. Runs on one recording are compared block by block."""
ERLE_BINS = 8
"""Its curve is over the last twentieth of the steps or so, lest it follow every syllable."""
LIMIT_DB = 300.0
"""Stands for an error of exactly 0. Rounding alone leaves about as much."""


def decibels(power: np.ndarray, reference: np.ndarray | float = 1.0) -> np.ndarray:
    """NaN where the reference is 0."""
    with np.errstate(all="ignore"):
        ratio = power / np.where(np.greater(reference, 0), reference, np.nan)
        return np.maximum(10 * np.log10(ratio), -LIMIT_DB)


class LearningSums:
    """The energy of the outputs and of the innovations of a group of trials, chunk by chunk."""

    def __init__(self, timeline: Timeline, count: int) -> None:
        self.timeline, self.half, self.done = timeline, timeline.steps // 2, 0
        blocks = np.linspace(self.half, timeline.steps, BLOCKS + 1).astype(np.int64)
        self.ends = np.union1d(timeline.points, blocks[blocks > 0])
        self.energy = np.zeros((2, count, len(self.ends)))

    def add(self, rows: Rows, innovation: np.ndarray) -> None:
        both = np.where(np.isnan(innovation), 0, [rows.y, innovation])
        first, last = np.searchsorted(self.ends, [self.done + 1, self.done + rows.steps])
        starts = np.append(0, self.ends[first:last] - self.done)
        squares = (abs(both) ** 2).sum(axis=3)
        self.energy[:, :, first : last + 1] += np.add.reduceat(squares, starts, axis=2)
        self.done += rows.steps

    def values(self, bins: BinSums) -> dict[str, np.ndarray]:
        """Of the metrics, for each trial. NaN for one that diverged."""
        output, error = self.energy[:, :, self.ends > self.half].sum(axis=2)
        late = self.timeline.points > self.timeline.tail
        relative = (bins.sums[:, late, sums.ERROR_SUM] / _sizes(bins)[:, late]).sum(axis=1)
        found = {
            "misalignment_db": decibels(relative, self.timeline.steps - self.timeline.tail),
            "erle_db": 0.0 - decibels(error, output),
        }
        return {name: np.where(bins.stopped_at == 0, v, np.nan) for name, v in found.items()}

    def contributions(self, bins: BinSums) -> dict[str, np.ndarray]:
        """What each trial adds to the totals, until it diverges."""
        starts = np.searchsorted(self.ends, np.append(0, self.timeline.points[:-1]) + 1)
        curves = {
            "output_energy": np.add.reduceat(self.energy[0], starts, axis=1),
            "misalignment": bins.sums[:, :, sums.ERROR_AT_END] / _sizes(bins),
        }
        reached = bins.sums[:, :, sums.COMPLETE] > 0
        found = {name: np.where(reached, values, 0) for name, values in curves.items()}
        return found | {"late_energy": self.energy[1][:, self.ends > self.half]}


def _sizes(bins: BinSums) -> np.ndarray:
    """‖θ‖² for each trial and bin; NaN where it is unknown or 0."""
    sizes = np.zeros(bins.sums.shape[:2]) if bins.truth is None else (abs(bins.truth) ** 2).sum(2)
    return np.where(sizes > 0, sizes, np.nan)


def _recent(energy: np.ndarray) -> np.ndarray:
    return np.convolve(energy, np.ones(ERLE_BINS))[: len(energy)]


def learning_curves(totals: Totals) -> Curves:
    """Powers are averaged over the trials and then put in decibels, as is usual."""
    bins, output = totals.totals["bins"].T, totals.totals["output_energy"]
    error, count = bins[sums.SQUARES], bins[sums.COUNT] / totals.parts
    curves: Curves = {
        "misalignment_db": decibels(totals.totals["misalignment"], bins[sums.COMPLETE]),
        "erle_db": -decibels(_recent(error), _recent(output) * (count > 0)),
        # Digital silence is left as a gap, since it would flatten the rest of a plot.
        "error_db": decibels(np.where(error > 0, error, np.nan), count),
        "output_db": decibels(np.where(output > 0, output, np.nan), count),
    }
    finite = {name: np.where(np.isfinite(v), v, np.nan) for name, v in curves.items()}
    return {name: values for name, values in finite.items() if not np.isnan(values).all()}
