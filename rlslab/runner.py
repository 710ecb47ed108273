"""Data × estimator × trials -> Result."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rlslab.analysis import theory
from rlslab.analysis.advice import Adviser
from rlslab.analysis.filter_run import FilterAdviser, add_learning, add_recording
from rlslab.analysis.first_trial import FirstTrial
from rlslab.analysis.measured import MeasuredRun
from rlslab.analysis.responses import poles_and_gains
from rlslab.data.tables import spacing
from rlslab.errors import InputError, warn_caller
from rlslab.estimators.state import REVISION
from rlslab.job import Job, prepare
from rlslab.keys import by_key
from rlslab.metrics.builtin import plugins_for
from rlslab.metrics.knowledge import true_values
from rlslab.metrics.sums import Timeline, Totals
from rlslab.models.dynamics import Dynamics
from rlslab.models.elapsed import forgets_in_time
from rlslab.models.model import Model
from rlslab.montecarlo import (
    EVIDENCE_VALUES,
    MonteCarlo,
    Progress,
    offered_rows,
    other_truths,
    run_trials,
)
from rlslab.progress import in_stages
from rlslab.result import Note, Result, RunSpec
from rlslab.result_types import Spread, derived_key
from rlslab.runtime.backends.base import Wanted
from rlslab.runtime.messages import uncompiled_message
from rlslab.runtime.threads import available_threads, one_blas_thread
from rlslab.runtime.trace import frame_of
from rlslab.settings import integer
from rlslab.text import listed

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Job", "available_threads", "prepare", "run"]

OnRows = Callable[["pd.DataFrame"], None]
NO_MODEL_OF_AUDIO = (
    "A run on audio gives taps (theta) and a residual, but no model. To keep a filter and go on "
    "with it, use an estimator's filter and save in Python."
)
_THREADS = integer(None, "", at_least=1, at_most=4096)


def run(
    spec: RunSpec | Job,
    *,
    threads: int | None = None,
    progress: Progress | None = None,
    on_rows: OnRows | None = None,
    remedies: bool = True,
    quiet: bool = False,
) -> Result:
    """Run every trial of one estimator on one set of data.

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
        consecutive DataFrames, with the columns that the spec's `interval` and `smooth` add. Of a
        filter on `audio` it gets only the innovations.
    remedies : bool
        Where the model looks wrong, try other delays, orders and estimators, and name in the
        notes those that help.
    quiet : bool
        Unless it is set, each warning among the result's `notes` is also a `ResultWarning`.
    """
    job = spec if isinstance(spec, Job) else prepare(spec)
    threads = checked_threads(threads) or available_threads()
    # BLAS rounds differently on more threads, and would compete with ours.
    with one_blas_thread():
        if job.recording and job.fitted_rows is not None and job.estimator.looks_ahead():
            continuity = job.recording.problem().continuity
            job = replace(job, estimator=job.estimator.primed(job.fitted_rows, continuity))
        # Measured data are gone through twice: the second time for the standard errors.
        is_twice = job.recording is not None and not job.data.is_delay_line
        first, second = in_stages(progress) if progress and is_twice else (progress, None)
        with np.errstate(all="ignore"):
            result = _result(run_trials(job, threads, first), on_rows, remedies, second)
        if second:
            second(job.steps, job.steps)
    for note in result.notes:
        # The backend has already warned of a compiled step that disagreed.
        if note.is_warning and not quiet and note.code != "uncompiled":
            warn_caller(note.message)
    return result


def _result(
    trials: MonteCarlo, on_rows: OnRows | None, remedies: bool, progress: Progress | None
) -> Result:
    job, first_trial = trials.job, trials.first_trial
    result, problem = _summarise(job, trials.totals, first_trial), None
    result.seconds_per_sample = trials.seconds_per_sample()
    # A bad reading in the data is the likely cause of whatever else is noted.
    if job.recording:
        warnings, structure = [*job.recording.warnings], job.recording.structure
        if structure and forgets_in_time(job.estimator):
            warnings = spacing.in_time(warnings, structure.lags)
        result.notes += [Note("data", str(text)) for text in warnings]
    result.notes += _notes_on_troubles(trials)
    _add_finals(trials, result)
    if job.recording and not trials.is_filter:
        measured = MeasuredRun(job.recording, first_trial, trials.timeline, result)
        measured.complete(job.estimator, trials.last_states)
        _trace_rows(trials, result, measured, on_rows, progress)
        problem = measured.problem
    elif job.derived:
        _trace_rows(trials, result)
    add_learning(result, trials.totals, trials.learning)
    _add_asked_metrics(result, trials.totals)
    # A run of an earlier revision is only ever computed to be compared.
    remedies &= job.spec.revision == REVISION
    if trials.is_filter:
        _complete_filter(trials, result, on_rows, remedies)
    else:
        adviser = Adviser(job.estimator, job.description, first_trial, result, problem, remedies)
        result.notes += adviser.notes()
    if obstacle := trials.backend.obstacle:
        message = uncompiled_message(job.estimator, obstacle)
        result.notes.append(Note("uncompiled", message, bool(job.estimator.compiled_disagreement)))
    return result


def _complete_filter(
    trials: MonteCarlo, result: Result, on_rows: OnRows | None, remedies: bool
) -> None:
    job, recording = trials.job, trials.job.recording
    result.facts["filter"] = {"scaled": job.scaled}
    if recording:
        add_recording(result, recording, trials.residual)
        if on_rows and result.status == "finished":
            times = np.arange(job.steps) * (recording.sample_time or 1.0)
            on_rows(frame_of([("seconds", times), ("innovation", result.residual)]))
    result.notes += _estimators_own_notes(trials)
    first = float(trials.totals.plugin_values["erle_db"][0][0])
    adviser = FilterAdviser(
        job.estimator,
        result,
        recording.samples if recording else None,
        trials.backend.state_size,
        first if math.isfinite(first) else None,
        partial(run, remedies=False, quiet=True) if remedies else None,
    )
    result.notes += list(adviser.notes())


def _estimators_own_notes(trials: MonteCarlo) -> Iterator[Note]:
    estimator = trials.job.estimator
    yield from (Note("remark", text, False) for text in estimator.remarks(frozenset()))
    # The built-in estimators' cautions are about the sizes of columns, which a filter shares.
    if not estimator.is_built_in() and trials.last_states.running[0]:
        rows = next(trials.job.chunks(range(1), max(EVIDENCE_VALUES // trials.width, 1))).rows
        P = trials.last_states.covariance()
        cautions = estimator.cautions(rows.x[0, :, 0].copy(), None if P is None else P[0])
        yield from (Note("setting", text) for text in cautions)


def residual_again(result: Result) -> np.ndarray:
    """For a result that has come without its residual, as one from a sweep or a store does."""
    if result.status != "finished":
        raise InputError(f"The run {result.status}, so it has no residual. {result.error or ''}")
    if not (result.measured and "filter" in result.facts):
        raise InputError("Only a run on data=audio has a residual. Use on_rows for other data.")
    return _again(result, "residual").residual


def model_again(result: Result) -> Model:
    """For a result that has come without its model, as one from a store does."""
    if result.status != "finished":
        raise InputError(f"The run {result.status}, so it has no model. {result.error or ''}")
    if not result.measured:
        raise InputError("A simulation has many trials and no columns, so it gives no model.")
    if "filter" in result.facts:
        raise InputError(NO_MODEL_OF_AUDIO)
    return _again(result, "model").model


def _again(result: Result, wanted: str) -> Result:
    spec = replace(result.spec, interval=None, smooth=False, metrics=())
    again, theta = run(spec, remedies=False, quiet=True), result.theta
    if again.theta.shape != theta.shape or not np.allclose(again.theta, theta, 1e-6, 0):
        raise InputError(
            f"The data have changed since this run, so its {wanted} is lost. Run it again."
        )
    return again


def checked_threads(threads: int | None) -> int | None:
    return _THREADS.checked(threads, "threads")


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
        metrics=totals.metrics(),
        curves=totals.curves(job.estimator.signal),
        errors=np.concatenate(totals.errors),
    )
    if "truth" in totals.totals:
        others = other_truths(job)
        result.truth = np.append(totals.mean("truth"), others)
        more = np.tile(others, (len(totals.timeline.points), 1))
        result.curves["truth"] = np.hstack([totals.first["truth"], more])
    result.facts["signals"] = [job.estimator.signal] if job.estimator.signal else []
    if first_trial.steps:
        first_trial.add_diagnostics(result)
    if totals.finished > 1:
        result.diagnostics |= Spread(totals.spread()).by_key()
    if data.arx and totals.finished and np.isrealobj(result.theta):
        result.facts["arx"] = poles_and_gains(Dynamics.of(result.theta, data.arx))
    if result.truth is not None and not result.measured:
        result.paired_errors["prediction_error"] = np.concatenate(totals.prediction_errors)
    _add_theory(job, totals.timeline, result)
    return result


def _add_theory(job: Job, timeline: Timeline, result: Result) -> None:
    data, points = job.description, timeline.points
    tail = np.linspace(timeline.tail + 1, job.steps, 201)
    if data.bound and not job.estimator.follows_change():
        result.curves["bound_param_error"] = np.sqrt(data.bound / points)
        result.facts["bound"] = {"param_error": math.sqrt((data.bound / tail).mean())}
    if data.moments and job.estimator.is_least_squares():
        lam = job.estimator.settings.get("lam", 1.0)
        curve = np.sqrt(theory.mean_squared_error(data.moments, lam, points))
        # The theory needs many more rows than parameters.
        curve[points <= 2 * len(result.names)] = np.nan
        result.curves["theory_param_error"] = curve
        result.facts["theory"] = {
            "param_error": math.sqrt(theory.mean_squared_error(data.moments, lam, tail).mean()),
            "best_lambda": theory.best_lambda(data.moments),
        }


def _add_finals(trials: MonteCarlo, result: Result) -> None:
    """The active constraints, and the derived quantities with their score."""
    finals, derived = trials.finals, trials.job.derived
    if trials.backend.constraints:
        result.facts["constraints"] = {"active": dict(finals.active), "at_bound": finals.at_bound}
        result.stderr = finals.stderr[: len(result.names)]
    if derived is None:
        return
    facts = result.facts["derived"] = finals.derived_facts()
    if (errors := finals.relative_errors) is not None:
        error = math.sqrt(np.nansum(errors) / max(trials.totals.finished, 1))
        is_whole = 0 < trials.totals.finished == np.isfinite(errors).sum()
        result.metrics["derived_error"] = error if is_whole else None
        if is_whole and not result.measured:
            result.paired_errors["derived_error"] = errors
        truth = result.curves["truth"][:, : trials.job.description.shape.n]
        curves = true_values(derived, truth, trials.other_truths).T
        keys = (derived_key(name, "truth") for name in derived.names)
        result.curves |= dict(zip(keys, curves, strict=True))
    is_scored = errors is not None
    lacking = [k for k, v in facts.items() if v["error" if is_scored else "value"] is None]
    if lacking and trials.totals.finished:
        where = "in some late steps, so there is no derived_error" if is_scored else "at the end"
        message = (
            f"There is no value for {listed(lacking, 8)} {where}. The usual cause is the logarithm "
            "or root of a negative number. Check the signs, or keep them with estimator.bounds."
        )
        result.notes.append(Note("derived", message))
    if derived.uses_dt and trials.job.recording and not trials.job.recording.sample_time:
        message = "In derive, dt is 1 row. For another unit, give data.time or data.sample_time."
        result.notes.append(Note("derived", message, is_warning=False))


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
                "no value for it. If it should have one, use functions such as np.nanmax: the "
                "innovation of a missing row is NaN."
            )
            result.notes.append(Note("metric", message))
        elif totals.finished:
            result.metrics[name] = float(np.nansum(values / totals.finished))
            if not result.measured:
                result.paired_errors[name] = values
    for info in map(result.metric_info, result.spec.metrics):
        is_built_in = info.name not in result.plugin_metrics
        if totals.finished and is_built_in and result.metrics.get(info.name) is None:
            result.notes.append(Note("metric", f"There is no {info.name}. It needs {info.needs}."))


def _notes_on_troubles(trials: MonteCarlo) -> Iterator[Note]:
    job = trials.job
    for code, text in sorted(trials.first_troubles.items()):
        where = f"In {trials.troubled[code]} of {job.trials} trials: " if job.trials > 1 else ""
        note = Note(code, where + text)
        if code == "windup":
            # An estimator's last sentence is its remedy, which lies in its own settings.
            remedy = text.rpartition(". ")[2] if ". " in text else ""
            keys = by_key("estimator", job.estimator.settings)
            note = replace(note, advice=remedy, changes=[dict.fromkeys(keys)])
            # A filter that forgets has remedies of its own, which are tried first.
            if trials.is_filter and "lambda" in keys and job.estimator.is_built_in():
                note = note.without_advice()
        yield note


def _trace_rows(
    trials: MonteCarlo,
    result: Result,
    measured: MeasuredRun | None = None,
    on_rows: OnRows | None = None,
    progress: Progress | None = None,
) -> None:
    """The first trial again, for standard errors and derived quantities.

    These cost more than the estimate, and would spoil its timing.
    """
    job, points = trials.job, result.curves["step"]
    backend, signal, derived = job.backend(1), job.estimator.signal, job.derived
    has_stderr = not np.isnan(result.stderr).all() or result.status != "finished"
    if not (on_rows or derived or has_stderr or backend.constraints):
        return
    stderr = np.full((len(points), len(result.names)), np.nan)
    readings = np.full((len(points), derived.width if derived else 0), np.nan)
    for chunk in job.pieces(range(1), trials.length, () if on_rows else points):
        rows, start = chunk.rows, backend.steps
        if progress:
            backend.between_slices = partial(progress, start, job.steps)
            progress(start, job.steps)
        every = 1 if on_rows else rows.steps
        wanted = Wanted(every, extras=signal is not None, stderr=True, reading=derived)
        out = backend.take(offered_rows(job, rows, backend), wanted)
        valid = rows.steps if backend.running[0] else int(backend.stop_row[0])
        inside = (points > start) & (points <= start + valid)
        kept = (points[inside] - start - 1) // every
        stderr[inside] = out.stderr[0, kept]
        if derived:
            readings[inside] = out.readings[0, kept]
        if measured and on_rows:
            on_rows(measured.row_table(signal, derived, start, out, valid))
        if not backend.running[0]:
            break
    if measured and np.isfinite(stderr).any():
        result.curves["stderr"] = np.where(np.isfinite(stderr), stderr, np.nan)
    names = derived.names if derived else ()
    keys = (derived_key(name, part) for name in names for part in ("value", "stderr"))
    result.curves.update(
        zip(keys, np.where(np.isfinite(readings), readings, np.nan).T, strict=True)
    )
