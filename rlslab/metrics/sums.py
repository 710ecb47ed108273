"""From traces to metrics and curves, in memory that grows with neither steps nor trials."""

from dataclasses import dataclass, field

import numpy as np

from rlslab.kernels import bin_sums as sums
from rlslab.kernels.arguments import Outputs
from rlslab.metrics.builtin import POOLED, Sums
from rlslab.result_types import Curves, PluginCurve
from rlslab.runtime.backends.base import Backend

POINTS = 200
# Bands and other things that need each trial's own curve are taken from this many trials.
SAMPLE_TRIALS = 200


class Timeline:
    """The steps at which curves are read. They also end the bins over which sums are taken."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.startup = steps // 10
        self.tail = 3 * steps // 4
        if steps <= POINTS:
            self.points = np.arange(1, steps + 1)
        else:
            even = np.linspace(0, steps, 161)
            early = np.geomspace(1, max(steps / 16, 1), POINTS - 163)
            points = np.concatenate([even, early, [self.startup, self.tail]])
            self.points = np.unique(points.astype(np.int64))[1:]


class BinSums:
    """The sums of a group of trials, taken chunk by chunk."""

    def __init__(
        self, timeline: Timeline, trials: range, backend: Backend, reads_ends_only: bool = False
    ) -> None:
        self.timeline, self.trials = timeline, trials
        self.reads_ends_only = reads_ends_only
        """Each chunk then lies within one bin, and its outputs keep only its last row."""
        count, points = len(trials), len(timeline.points)
        shape, self.done = backend.shape, 0
        self.sums = np.zeros((count, points, sums.QUANTITIES))
        self.theta = np.zeros((count, points, backend.parameters), shape.dtype)
        self.truth: np.ndarray | None = None
        self.gain_norm, self.signal = np.zeros((2, count, points))
        self.stopped_at = np.zeros(count, np.int64)
        """The step at which each trial diverged, or 0."""
        self._previous = np.full((count, (shape.block or 1) * (1 + shape.is_complex)), np.nan)

    def add(
        self, out: Outputs, truth: np.ndarray | None, backend: Backend, knows_noise: bool
    ) -> None:
        count, steps, _ = out.innovation.shape
        newly = ~backend.running & (self.stopped_at == 0)
        self.stopped_at[newly] = self.done + backend.stop_row[newly] + 1
        lengths = np.where(backend.running, steps, np.maximum(self.stopped_at - self.done - 1, 0))
        points = self.timeline.points
        known = np.empty((count, 1, 0)) if truth is None else np.asarray(truth, out.theta.dtype)
        nothing = np.empty((count, 1, 0))
        sums.add_chunk(
            self.done,
            lengths,
            points,
            self.timeline.tail,
            nothing if self.reads_ends_only else out.theta.view(float),
            nothing if self.reads_ends_only else known.view(float),
            out.innovation.view(float),
            out.trace_p.repeat(steps, axis=1) if self.reads_ends_only else out.trace_p,
            out.variance[: count * knows_noise],
            self._previous,
            self.sums,
        )
        inside = slice(*np.searchsorted(points, [self.done + 1, self.done + steps + 1]))
        rows = (points[inside] - self.done - 1) // (steps if self.reads_ends_only else 1)
        self.theta[:, inside] = out.theta.take(rows, axis=1)
        if out.gain_norm.size:
            self.gain_norm[:, inside] = out.gain_norm.take(rows, axis=1)
            self.signal[:, inside] = out.signal.take(rows, axis=1)
        if truth is not None:
            if self.truth is None:
                self.truth = np.zeros((count, len(points), known.shape[2]), known.dtype)
            is_still = known.shape[1] == 1
            self.truth[:, inside] = known if is_still else known[:, points[inside] - self.done - 1]
            if self.reads_ends_only and len(rows):
                self._end_bin(inside.start, self.truth[:, inside.start])
        self.done += steps

    def _end_bin(self, index: int, truth: np.ndarray) -> None:
        """The error at its end stands for all its steps."""
        own, points = self.sums[:, index], self.timeline.points
        miss = self.theta[:, index, : truth.shape[1]] - truth
        own[:, sums.ERROR_AT_END] = (abs(miss) ** 2).sum(axis=1)
        if points[index] > self.timeline.tail:
            steps = points[index] - (points[index - 1] if index else 0)
            own[:, sums.ERROR_SUM] = steps * own[:, sums.ERROR_AT_END]

    def contributions(self, backend: Backend) -> dict[str, np.ndarray]:
        """What each trial adds to the totals. A trial counts in curves until it diverges."""
        finished = backend.running
        if not finished.all():
            incomplete = self.sums[:, :, sums.COMPLETE] == 0
            for array in (self.sums, self.theta, self.gain_norm, self.signal):
                array[incomplete] = 0
        stderr = backend.stderr()
        final = {
            "tail": self._after(self.timeline.tail),
            "scored": self._after(self.timeline.startup),
            "theta": backend.theta(),
            "stderr": np.full((len(finished), backend.parameters), np.nan)
            if stderr is None
            else stderr,
            **({} if self.truth is None else {"truth": self.truth[:, -1].copy()}),
        }
        for array in final.values():
            array[~finished] = 0
        return {**final, "bins": self.sums, "theta_curve": self.theta}

    def _after(self, step: int) -> np.ndarray:
        """Each trial's sums over the bins after a step. einsum is faster than sum here."""
        first = np.searchsorted(self.timeline.points, step + 1)
        return np.einsum("cbq->cq", self.sums[:, first:])


@dataclass
class Totals:
    """The sums over trials. Groups must be added in order, which fixes the rounding."""

    timeline: Timeline
    parts: int
    """Real numbers in one innovation: 2 for complex data."""
    finished: int = 0
    diverged: int = 0
    totals: dict[str, np.ndarray] = field(default_factory=dict)
    errors: list[np.ndarray] = field(default_factory=list)
    prediction_errors: list[np.ndarray] = field(default_factory=list)
    plugin_values: dict[str, list[np.ndarray]] = field(default_factory=dict)
    sample: list[np.ndarray] = field(default_factory=list)
    first: dict[str, np.ndarray] = field(default_factory=dict)
    first_miss: np.ndarray | None = None

    def add(
        self, bins: BinSums, contributions: dict[str, np.ndarray], plugins: dict[str, np.ndarray]
    ) -> None:
        finished = bins.stopped_at == 0
        for name, by_trial in plugins.items():
            self.plugin_values.setdefault(name, []).append(by_trial)
        self.finished += int(finished.sum())
        self.diverged += int((~finished).sum())
        scored = contributions["scored"]
        errors = self.parts * scored[:, sums.SQUARES] / scored[:, sums.COUNT]
        self.prediction_errors.append(np.where(finished, errors, np.nan))
        if bins.truth is not None:
            errors = contributions["tail"][:, sums.ERROR_SUM] / self._tail_steps
        self.errors.append(np.where(finished, errors, np.nan))
        wanted = max(SAMPLE_TRIALS - bins.trials.start, 0)
        if wanted:
            at_ends = bins.sums[:wanted, :, [sums.ERROR_AT_END, sums.TRACE_AT_END]]
            reached = bins.sums[:wanted, :, [sums.COMPLETE]] > 0
            values = np.dstack([at_ends, bins.gain_norm[:wanted], bins.signal[:wanted]])
            self.sample.append(np.where(reached, values, np.nan))
            if bins.trials.start == 0:
                self.first["theta"] = np.where(reached[0], bins.theta[0], np.nan)
                if bins.truth is not None:
                    self.first["truth"] = bins.truth[0].copy()
        for key, values in (contributions | self._deviations(contributions, finished)).items():
            total = self.totals.setdefault(key, np.zeros_like(values[0]))
            if total.size < 100:
                total[...] = np.cumsum(np.concatenate([total[None], values]), axis=0)[-1]
            else:
                for trial in values:
                    total += trial

    def _deviations(
        self, contributions: dict[str, np.ndarray], finished: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Final errors less the first trial's, so that a bias cannot swamp their spread."""
        miss = contributions["theta"].copy()
        if "truth" in contributions:
            miss[:, : contributions["truth"].shape[1]] -= contributions["truth"]
        if self.first_miss is None and finished.any():
            self.first_miss = miss[finished][0]
        if self.first_miss is not None:
            miss[finished] -= self.first_miss
        return {"deviation": miss, "squared_deviation": np.abs(miss) ** 2}

    def spread(self) -> np.ndarray:
        """The standard deviation over the trials of each final estimate's error."""
        variance = self.mean("squared_deviation") - np.abs(self.mean("deviation")) ** 2
        return np.sqrt(np.maximum(variance, 0) * self.finished / (self.finished - 1))

    @property
    def _tail_steps(self) -> int:
        return self.timeline.steps - self.timeline.tail

    def mean(self, key: str) -> np.ndarray:
        """A final value's mean over the trials that finished."""
        return self.totals[key] / self.finished

    def metrics(self) -> dict[str, float | None]:
        tail, rows = self.totals["tail"], self.finished * self._tail_steps
        error, trace_p = tail[[sums.ERROR_SUM, sums.TRACE_SUM]] / rows
        values = self._pooled(tail, self.totals["scored"], error, trace_p, np.array(self.diverged))
        finite = {name: float(v) if np.isfinite(v) else None for name, v in values.items()}
        return {**finite, "diverged": self.diverged}

    def _pooled(
        self,
        late: np.ndarray,
        scored: np.ndarray,
        error: np.ndarray,
        trace_p: np.ndarray,
        diverged: np.ndarray,
    ) -> dict[str, np.ndarray]:
        error = error if "truth" in self.first else np.full_like(error, np.nan)
        pooled = Sums(late, scored, self.parts, error, trace_p, diverged)
        return {name: formula(pooled) for name, formula in POOLED.items()}

    def curves(self, signal: str | None) -> Curves:
        """Those that have a value anywhere."""
        bins = self.totals["bins"].T
        alive = bins[sums.COMPLETE]
        mean_error, mean_trace = bins[[sums.ERROR_AT_END, sums.TRACE_AT_END]] / alive
        diverged = self.finished + self.diverged - alive
        pooled = self._pooled(bins, bins, mean_error, mean_trace, diverged)
        param_error = pooled.pop("param_error")
        error, trace_p, gain_norm, own = np.moveaxis(np.concatenate(self.sample), 2, 0)
        curves = {
            "trace_p": pooled.pop("trace_p"),
            **_band("trace_p", trace_p),
            **pooled,
            **self.first,
            "theta_mean": self.totals["theta_curve"] / alive[:, None],
            "gain_norm": _mean(gain_norm),
            **({signal: _mean(own)} if signal else {}),
        }
        if "truth" in self.first:
            curves |= {"param_error": param_error, **_band("param_error", np.sqrt(error))}
        finite = {name: np.where(np.isfinite(v), v, np.nan) for name, v in curves.items()}
        present: Curves = {PluginCurve(k): v for k, v in finite.items() if not np.isnan(v).all()}
        return {"step": self.timeline.points, **present}


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)


def _band(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """The 10% and 90% points over the trials that are still running, to the nearest trial."""
    ranked, last = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0) - 1
    columns = np.arange(values.shape[1])
    ends = {"low": 0.1, "high": 0.9}
    return {f"{name}_{k}": ranked[np.rint(q * last).astype(int), columns] for k, q in ends.items()}
