"""Generate, estimate and reduce: groups of trials, a chunk at a time, on several threads."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np

from rlslab.analysis.candidates import drifts
from rlslab.analysis.first_trial import FirstTrial
from rlslab.errors import InputError
from rlslab.inputs.rows import Rows, refuse_infinity
from rlslab.job import Job
from rlslab.metrics.base import Trial, WholeTrials
from rlslab.metrics.builtin import LEARNING, plugins_for
from rlslab.metrics.knowledge import DerivedErrors, Finals
from rlslab.metrics.learning import LearningSums
from rlslab.metrics.sums import POINTS, SAMPLE_TRIALS, BinSums, Timeline, Totals
from rlslab.runtime.backends.base import Backend, Wanted
from rlslab.runtime.messages import divergence_message, loss_message

# Regressor values in one chunk: enough to drown Python's overhead, few enough for the cache.
CHUNK_VALUES = 1 << 19
# Of a simulation's first trial, this many regressor values are kept for diagnostics.
EVIDENCE_VALUES = 400_000
# A filter is timed again, for the least of a few times, until so many seconds have passed.
TIMING_SECONDS = 0.1

Progress = Callable[[int, int], None]


@dataclass
class Group:
    """What a few trials, run side by side, came to."""

    bins: BinSums
    contributions: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    """Of each metric that has one for each trial."""
    first_trial: FirstTrial | None
    troubles: list[tuple[str, str]]
    """A code and a message for each trial that diverged or wound up."""
    seconds: float
    backend: Backend
    """With the trials' last states."""
    derived_errors: DerivedErrors
    residual: np.ndarray | None
    """The innovations of a filter on a recording."""


def offered_rows(job: Job, rows: Rows, backend: Backend) -> Rows:
    """What the data offer and the estimator accepts."""
    rows = rows.only(job.estimator.accepts)
    # Kernels trust these sizes, so a plugin that breaks its word must not reach them.
    backend.refuse_change(rows.shape)
    if rows.shape.block != backend.shape.block or rows.shape.is_complex > backend.shape.is_complex:
        raise InputError(f"The trials of {job.data.name} differ in form. Give them all one shape.")
    return rows.as_complex() if backend.shape.is_complex else rows


def other_truths(job: Job) -> list[float]:
    """Of the parameters that the estimator adds to those of the regressors; NaN if unknown."""
    data = job.description
    added = job.estimator.parameter_names(data.names)[data.shape.n :]
    truths = data.box_jenkins_truths if "d1" in added else data.other_truths
    return [truths.get(name, np.nan) for name in added]


def run_trials(job: Job, threads: int, progress: Progress | None) -> "MonteCarlo":
    trials = MonteCarlo(job, progress)
    known_obstacle = trials.backend.obstacle
    for group in trials.groups(threads):
        trials.add(group)
    if trials.backend.obstacle != known_obstacle:
        # A check found the compiled step wrong, so Python takes every trial.
        return run_trials(job, threads, progress)
    return trials


class MonteCarlo:
    """Runs a job's trials, and holds what those that were added came to."""

    def __init__(self, job: Job, progress: Progress | None) -> None:
        self.job, self.timeline, self.progress = job, Timeline(job.steps), progress
        shape = job.description.shape
        self.metrics, self.other_truths = plugins_for(job.spec.metrics), other_truths(job)
        self.backend = self.last_states = job.backend(1)
        self.width = (shape.block or 1) * max(shape.n, shape.block or 1, 4)
        self.is_filter = job.data.is_delay_line
        asked = LEARNING if self.is_filter else job.spec.metrics
        own = {metric.name for metric in self.metrics}
        self.learning = [name for name in LEARNING if name in asked and name not in own]
        # A filter's chunks are cut at the curves' points, so more trials share the work on each.
        held = max(job.steps, POINTS * self.width) if self.is_filter else job.steps * self.width
        self.group_size = max(1, CHUNK_VALUES // max(held, self.backend.state_size // 4, 2048))
        side_by_side = min(self.group_size, job.trials) if self.is_filter else 1
        self.length = max(1, min(job.steps, CHUNK_VALUES // (self.width * side_by_side)))
        self._done = 0
        self._lock = threading.Lock()
        self._cancelled = False
        self.totals = Totals(self.timeline, 1 + self.backend.shape.is_complex)
        self.finals = Finals(job.estimator.parameter_names(job.description.names), job.derived)
        self.first_trial, self.seconds = FirstTrial(0), 0.0
        self.residual: np.ndarray | None = None
        self.troubled: Counter[str] = Counter()
        self.first_troubles: dict[str, str] = {}

    def add(self, group: Group) -> None:
        self.totals.add(group.bins, group.contributions, group.values)
        self.first_trial, self.last_states = group.first_trial or self.first_trial, group.backend
        self.finals.add(group.backend, group.derived_errors)
        self.seconds, self.residual = self.seconds + group.seconds, group.residual
        for code, message in group.troubles:
            self.troubled[code] += 1
            self.first_troubles.setdefault(code, message)

    def seconds_per_sample(self) -> float:
        """Of a filter, without reading its taps, which can cost far more than the steps between."""
        job = self.job
        whole = self.seconds / (job.steps * job.trials)
        if not self.is_filter or self.totals.diverged:
            return whole
        length = min(job.steps, max(CHUNK_VALUES // self.width, self.width))
        rows = offered_rows(job, next(job.chunks(range(1), length)).rows, self.backend)
        times: list[list[float]] = []
        while len(times) < 5 and np.sum(times) < TIMING_SECONDS:
            times.append([self._timed(part) for part in (rows.during(slice(1)), rows)])
        one, many = np.min(times, axis=0).tolist()
        return min((many - one) / (length - 1), whole) if many > one and length > 1 else whole

    def _timed(self, rows: Rows) -> float:
        backend = self.job.backend(1)
        backend.warm_up()
        started = time.perf_counter()
        backend.take(rows, Wanted(rows.steps))
        return time.perf_counter() - started

    def groups(self, threads: int) -> Iterator[Group]:
        """Every group, in the order of the trials."""
        self.backend.warm_up()
        # Once it has freed a block this large, glibc reuses smaller ones instead of asking the
        # system for fresh pages for every chunk, which would make the threads wait for each other.
        np.empty(31 << 20, np.uint8)
        trials = range(self.job.trials)
        ranges = (trials[first : first + self.group_size] for first in trials[:: self.group_size])
        # A plugin's `start` is called on this thread, in order, since it may have side effects.
        groups = ((group, self.job.backend(len(group))) for group in ranges)
        if threads == 1 or len(trials) <= self.group_size or not self.backend.runs_in_threads:
            yield from (self._run(*group, self._report) for group in groups)
            return
        # Only a few groups are under way at a time, which keeps memory flat.
        pending: deque[Future[Group]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            try:
                for group in groups:
                    pending.append(pool.submit(self._run, *group, lambda: None))
                    if len(pending) > 2 * threads:
                        yield self._await(pending.popleft())
                while pending:
                    yield self._await(pending.popleft())
            finally:
                self._cancelled = True

    def _await(self, future: "Future[Group]") -> Group:
        while not wait([future], timeout=0.1).done:
            self._report()
        self._report()
        return future.result()

    def _report(self) -> None:
        if self.progress:
            self.progress(self._done, self.job.steps * self.job.trials)

    def _run(self, trials: range, backend: Backend, report: Callable[[], None]) -> Group:
        job, is_filter = self.job, self.is_filter
        bins, seconds = BinSums(self.timeline, trials, backend, is_filter), 0.0
        again = (lambda index: self._with_every_row(trials[index])) if is_filter else None
        whole = WholeTrials(self.metrics, self.other_truths, again)
        learning = LearningSums(self.timeline, len(trials)) if self.learning else None
        residual = np.empty(job.steps, backend.shape.dtype) if is_filter and job.recording else None
        derived = DerivedErrors(job.derived, self.timeline.tail, self.other_truths)
        limit = (
            job.steps
            if job.recording
            else max(EVIDENCE_VALUES // self.width, 10 * backend.parameters)
        )
        keeps_path = bool(job.recording and job.description.arx and drifts(job.estimator))
        first_trial = FirstTrial(limit, keeps_path) if trials.start == 0 and not is_filter else None
        knows_noise = job.estimator.knows_noise(job.description.offers) and not is_filter
        wanted = Wanted(1, knows_noise or first_trial is not None, trials.start < SAMPLE_TRIALS)
        wound_up_at = np.zeros(len(trials), np.int64)

        def look_up() -> None:
            if self._cancelled:
                raise InterruptedError
            report()

        backend.between_slices = look_up
        with np.errstate(all="ignore"):
            for chunk in job.pieces(trials, self.length, self.timeline.points if is_filter else ()):
                rows, before = offered_rows(job, chunk.rows, backend), backend.steps
                was_running = backend.running[0]
                started = time.perf_counter()
                out = backend.take(rows, replace(wanted, every=rows.steps if is_filter else 1))
                seconds += time.perf_counter() - started
                if backend.met_infinity:
                    refuse_infinity(rows, before)
                newly = (wound_up_at == 0) & (backend.windup_row > 0)
                wound_up_at[newly] = before + backend.windup_row[newly]
                bins.add(out, chunk.truth, backend, knows_noise)
                derived.add(out, chunk.truth, bins.done - rows.steps)
                whole.add(rows, out, chunk.truth)
                if learning:
                    learning.add(rows, out.innovation)
                if residual is not None:
                    residual[bins.done - rows.steps : bins.done] = out.innovation[0, :, 0]
                if first_trial and was_running:
                    valid = rows.steps if backend.running[0] else backend.stop_row[0]
                    first_trial.add(rows, out, valid)
                with self._lock:
                    self._done += len(trials) * rows.steps
                look_up()
            if first_trial:
                first_trial.close(backend)
            troubles = list(self._troubles(backend, bins.stopped_at, wound_up_at))
            sums, values = bins.contributions(backend), whole.values(backend.running)
            if learning:
                sums, values = sums | learning.contributions(bins), learning.values(bins) | values
            return Group(
                bins, sums, values, first_trial, troubles, seconds, backend, derived, residual
            )

    def _with_every_row(self, trial: int) -> Trial:
        backend, whole = self.job.backend(1), WholeTrials(self.metrics, self.other_truths)
        for chunk in self.job.chunks(range(trial, trial + 1), self.length):
            rows = offered_rows(self.job, chunk.rows, backend)
            whole.add(rows, backend.take(rows, Wanted()), chunk.truth)
        return whole.trial(0)

    def _troubles(
        self, backend: Backend, stopped_at: np.ndarray, wound_up_at: np.ndarray
    ) -> Iterator[tuple[str, str]]:
        estimator = self.job.estimator
        for trial in np.flatnonzero(stopped_at | wound_up_at).tolist():
            stopped, wound = stopped_at[trial], wound_up_at[trial]
            if stopped:
                yield "diverged", divergence_message(estimator.name, stopped, wound > 0)
            else:
                names = estimator.parameter_names(self.job.description.names)
                lost, template = [names[j] for j in backend.lost(trial)], estimator.windup_message
                if self.is_filter:
                    text = template.format(name=estimator.name, step=wound, lost="the taps are")
                else:
                    text = loss_message(template, estimator.name, wound, lost)
                yield "windup", text
