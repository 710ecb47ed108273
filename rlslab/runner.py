"""Data × estimator × trials -> Result."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rlslab.analysis import measured, theory
from rlslab.analysis.advice import Adviser
from rlslab.analysis.first_trial import FirstTrial
from rlslab.data.base import Recording
from rlslab.errors import InputError, warn_caller
from rlslab.estimators.state import REVISION, twin_of
from rlslab.job import Job, prepare
from rlslab.keys import by_key
from rlslab.metrics.builtin import plugins_for
from rlslab.metrics.sums import Timeline, Totals
from rlslab.models.dynamics import Dynamics
from rlslab.models.model import Model
from rlslab.montecarlo import Group, MonteCarlo, Progress, offered_rows, other_truths
from rlslab.result import Note, Result, RunSpec
from rlslab.runtime.backends.base import Wanted
from rlslab.runtime.messages import divergence_message, loss_message, uncompiled_message
from rlslab.runtime.threads import available_threads, one_blas_thread
from rlslab.settings import integer

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Job", "available_threads", "prepare", "result_of", "run"]

_THREADS = integer(None, "", at_least=1, at_most=4096)


def run(
    spec: RunSpec | Job,
    *,
    threads: int | None = None,
    progress: Progress | None = None,
    on_rows: "Callable[[pd.DataFrame], None] | None" = None,
    remedies: bool = True,
) -> Result:
    """Run every trial of one estimator on one set of data.

    Each warning among the result's `notes` is also issued as a `ResultWarning`.

    Parameters
    ----------
    spec : RunSpec
        What to run.
    threads : int, optional
        By default, all the cores that the process may use. The numbers do not depend on it.
    progress : function, optional
        Called as `progress(done, total)`, which count samples.
    on_rows : function, optional
        On measured data, gets the estimates, standard errors and innovations of every row, in
        consecutive DataFrames, with the columns that the spec's `interval` and `smooth` add.
    remedies : bool
        Where the model looks wrong, try other delays, orders and estimators, and name in the
        notes those that help.
    """
    result = result_of(spec, threads, progress, on_rows, remedies)
    for note in result.notes:
        # The backend has already warned of a compiled step that disagreed.
        if note.is_warning and note.code != "uncompiled":
            warn_caller(note.message)
    return result


def result_of(
    spec: RunSpec | Job,
    threads: int | None = None,
    progress: Progress | None = None,
    on_rows: "Callable[[pd.DataFrame], None] | None" = None,
    remedies: bool = True,
) -> Result:
    """`run`, for callers that show the notes themselves."""
    job = spec if isinstance(spec, Job) else prepare(spec)
    threads = checked_threads(threads) or available_threads()
    if job.fitted_rows is not None and job.estimator.looks_ahead():
        with one_blas_thread():
            job = replace(job, estimator=job.estimator.primed(job.fitted_rows))
    timeline = Timeline(job.steps)
    monte_carlo = MonteCarlo(job, timeline, progress)
    known_obstacle = monte_carlo.backend.obstacle
    totals = Totals(timeline, 1 + monte_carlo.backend.shape.is_complex)
    first_trial, seconds, troubles = FirstTrial(0), 0.0, _Troubles(job)
    # BLAS rounds differently on more threads, and would compete with ours.
    with one_blas_thread(), np.errstate(all="ignore"):
        for group in monte_carlo.groups(threads):
            totals.add(group.bins, group.contributions, group.values)
            troubles.add(group)
            first_trial, seconds = group.first_trial or first_trial, seconds + group.seconds
        if monte_carlo.backend.obstacle != known_obstacle:
            # A check found the compiled step wrong, so Python takes every trial.
            return result_of(job, threads, progress, on_rows, remedies)
        result = _summarise(job, totals, first_trial)
        result.seconds_per_sample = seconds / (job.steps * job.trials)
        # A bad reading in the data is the likely cause of whatever else is noted.
        if job.recording:
            result.notes += [Note("data", text) for text in job.recording.warnings]
        result.notes += troubles.notes()
        problem = None
        if job.recording:
            problem = job.recording.problem()
            _add_measured(job.recording, result, first_trial, timeline)
            more: measured.Columns = []
            if result.status == "finished":
                estimator = twin_of(job.estimator, group.backend, first_trial.series("innovation"))
                result.model = measured.model_of(job.recording, problem, estimator)
                measured.score(result.model, problem, first_trial, result)
                measured.add_baseline(job.recording, problem, result)
                unused = twin_of(job.estimator)
                more = measured.add_row_options(unused, job.recording, problem, timeline, result)
            _add_times(job.recording, result)
            _trace_rows(job, job.recording, result, monte_carlo.length, on_rows, more)
        _add_asked_metrics(result, totals)
        # A run of an earlier revision is only ever computed to be compared.
        remedies &= job.spec.revision == REVISION
        adviser = Adviser(job.estimator, job.description, first_trial, result, problem, remedies)
        result.notes += adviser.notes()
    if obstacle := monte_carlo.backend.obstacle:
        message = uncompiled_message(job.estimator, obstacle)
        result.notes.append(Note("uncompiled", message, bool(job.estimator.compiled_disagreement)))
    return result


def model_again(result: Result) -> Model:
    """For a result that has come without its model, as one from a store does."""
    if result.status != "finished":
        raise InputError(f"The run {result.status}, so it has no model. {result.error or ''}")
    if not result.measured:
        raise InputError("A simulation has many trials and no columns, so it gives no model.")
    again = result_of(replace(result.spec, interval=None, smooth=False), remedies=False)
    if again.theta.shape != result.theta.shape or not np.allclose(
        again.theta, result.theta, 1e-6, 0
    ):
        raise InputError(
            "The data have changed since this run, so its model is lost. Run it again."
        )
    return again.model


def checked_threads(threads: int | None) -> int | None:
    return _THREADS.checked(threads, "threads")


def _finite(values: dict[str, float]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in values.items()}


def _summarise(job: Job, totals: Totals, first_trial: FirstTrial) -> Result:
    data = job.description
    names = list(job.estimator.parameter_names(data.names))
    result = Result(
        job.spec,
        "diverged" if totals.diverged else "finished",
        measured=job.recording is not None,
        steps=job.steps,
        trials=job.trials,
        names=names,
        theta=totals.mean("theta"),
        stderr=totals.mean("stderr"),
        metrics={**_finite(totals.metrics()), "diverged": totals.diverged},
        curves=totals.curves(job.estimator.signal),
        errors=np.concatenate(totals.errors),
    )
    if "truth" in totals.totals:
        others = other_truths(job)
        result.truth = np.append(totals.mean("truth"), others)
        more = np.tile(others, (len(totals.timeline.points), 1))
        result.curves["truth"] = np.hstack([totals.first["truth"], more])
    if first_trial.steps:
        result.diagnostics, result.facts = first_trial.diagnostics()
    if totals.finished > 1:
        result.diagnostics["spread"] = totals.spread()
    if data.arx and totals.finished and np.isrealobj(result.theta):
        result.facts["arx"] = Dynamics.of(result.theta, data.arx).facts(None)
    if result.truth is not None and not result.measured:
        result.paired_errors["prediction_error"] = np.concatenate(totals.prediction_errors)
    if data.bound and not job.estimator.follows_change():
        tail = np.linspace(totals.timeline.tail + 1, job.steps, 201)
        result.curves["bound_param_error"] = np.sqrt(data.bound / totals.timeline.points)
        result.facts["bound"] = {"param_error": math.sqrt((data.bound / tail).mean())}
    if data.moments and job.estimator.is_least_squares():
        lam, timeline = job.estimator.settings.get("lam", 1.0), totals.timeline
        tail = np.linspace(timeline.tail + 1, job.steps, 201)
        curve = np.sqrt(theory.mean_squared_error(data.moments, lam, timeline.points))
        # The theory needs many more rows than parameters.
        result.curves["theory_param_error"] = np.where(
            timeline.points > 2 * len(names), curve, np.nan
        )
        result.facts["theory"] = {
            "param_error": math.sqrt(theory.mean_squared_error(data.moments, lam, tail).mean()),
            "best_lambda": theory.best_lambda(data.moments),
        }
    return result


def _add_asked_metrics(result: Result, totals: Totals) -> None:
    """The plugins' means over the trials that finished, and a note on each that has no value."""
    for metric in plugins_for(result.spec.metrics):
        name, values = metric.name, np.concatenate(totals.plugin_values[metric.name])
        result.plugin_metrics[name] = metric.info()
        result.metrics[name] = None
        # A mean of only the finite values would flatter the run.
        if lacking := totals.finished - int(np.isfinite(values).sum()):
            where = f" in {lacking} of {result.trials} trials" if result.trials > 1 else ""
            message = (
                f"The metric plugin '{name}' returned None, NaN or infinity{where}, so the run has "
                "no value for it. If it should have one, note that innovations and estimates can "
                "be NaN, and use functions such as np.nanmax."
            )
            result.notes.append(Note("metric", message))
        elif totals.finished:
            result.metrics[name] = float(np.nansum(values / totals.finished))
            if not result.measured:
                result.paired_errors[name] = values
    for info in map(result.metric_info, result.spec.metrics):
        if totals.finished and not info.per_trial and result.metrics.get(info.name) is None:
            result.notes.append(Note("metric", f"There is no {info.name}. It needs {info.needs}."))


class _Troubles:
    """Counts the trials that wound up or diverged, and remembers the first of each."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.counts = {"diverged": 0, "windup": 0}
        self.messages: dict[str, str] = {}

    def add(self, group: Group) -> None:
        estimator, stopped, wound = self.job.estimator, group.bins.stopped_at, group.wound_up_at
        name, names = estimator.name, estimator.parameter_names(self.job.description.names)
        for trial in np.flatnonzero(stopped | wound):
            if stopped[trial]:
                code, text = "diverged", divergence_message(name, stopped[trial], wound[trial] > 0)
            else:
                lost = [names[j] for j in group.lost[int(trial)]]
                code = "windup"
                text = loss_message(estimator.windup_message, name, wound[trial], lost)
            self.counts[code] += 1
            self.messages.setdefault(code, text)

    def notes(self) -> Iterator[Note]:
        trials, keys = self.job.trials, by_key("estimator", self.job.estimator.settings)
        for code, text in sorted(self.messages.items()):
            note = Note(code, f"In {self.counts[code]} of {trials} trials: " * (trials > 1) + text)
            if code == "windup":
                # An estimator's last sentence is its remedy, which lies in its own settings.
                remedy = text.rpartition(". ")[2] if ". " in text else ""
                note = replace(note, advice=remedy, changes=[dict.fromkeys(keys)])
            yield note


def _add_measured(
    recording: Recording, result: Result, first_trial: FirstTrial, timeline: Timeline
) -> None:
    result.errors = measured.row_errors(recording, first_trial, timeline)
    result.facts |= {"reading": recording.reading, "output": recording.output}


def _add_times(recording: Recording, result: Result) -> None:
    """The time of each plotted step. The rows of a validation record have none."""
    if (times := recording.times) is not None:
        result.facts["time_name"] = recording.time_name or "time"
        result.curves["time"] = times[result.curves["step"] - 1]
        for name in ("cusum", "output"):
            if (steps := result.diagnostics.get(f"{name}_step")) is not None:
                result.diagnostics[f"{name}_time"] = times[steps[steps <= len(times)] - 1]


def _trace_rows(
    job: Job,
    recording: Recording,
    result: Result,
    length: int,
    on_rows: "Callable[[pd.DataFrame], None] | None",
    more: measured.Columns,
) -> None:
    """A second pass for standard errors, which cost more than the estimate and spoil its timing."""
    rows, backend = job.fitted_rows, job.backend(1)
    assert rows is not None
    if on_rows is None and np.isnan(result.stderr).all() and result.status == "finished":
        return
    points, signal = result.curves["step"], job.estimator.signal
    curve = np.full((len(points), len(result.names)), np.nan)
    ends = [*range(length, job.steps, length), job.steps] if on_rows else points.tolist()
    for start, end in itertools.pairwise([0, *ends]):
        wanted = Wanted(1 if on_rows else end - start, extras=signal is not None, stderr=True)
        out = backend.feed(offered_rows(job, rows.during(slice(start, end)), backend), wanted)
        valid = end - start if backend.running[0] else int(backend.stop_row[0])
        inside = (points > start) & (points <= start + valid)
        curve[inside] = out.stderr[0, (points[inside] - start - 1) // wanted.every]
        if on_rows:
            on_rows(measured.row_table(recording, result.names, signal, start, out, valid, more))
        if not backend.running[0]:
            break
    if np.isfinite(curve).any():
        result.curves["stderr"] = np.where(np.isfinite(curve), curve, np.nan)
