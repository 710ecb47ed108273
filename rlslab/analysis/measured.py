"""What a run on measured data adds: its model, that model's scores, and a table of its rows."""

import copy
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from rlslab.analysis.candidates import drifts
from rlslab.analysis.first_trial import FirstTrial
from rlslab.analysis.responses import Responses, input_correlation
from rlslab.data.base import Recording
from rlslab.errors import DivergenceError
from rlslab.estimators.base import Estimator
from rlslab.estimators.state import twin_of
from rlslab.kernels.arguments import Outputs
from rlslab.metrics.sums import Timeline
from rlslab.models.columns import recent_shape
from rlslab.models.dynamics import MOST_POLES
from rlslab.models.model import Model
from rlslab.models.problem import run_on, smoothed
from rlslab.models.released_simulation import as_released
from rlslab.models.simulation import Simulated, scores
from rlslab.numerics.filters import radius
from rlslab.result import Note, Result
from rlslab.result_types import Curves, Cusum, Intervals, SimulatedOutput
from rlslab.runtime.backends.base import Backend
from rlslab.runtime.estimates import Derived
from rlslab.runtime.intervals import interval_scores
from rlslab.runtime.trace import frame_of

if TYPE_CHECKING:
    import pandas as pd

# An unstable mode has diverged if it grows by this factor over the length of the log.
_DIVERGED_GROWTH = 2.0


class MeasuredRun:
    """Completes the `result` of a run on a recording, whose only trial is `trial`."""

    def __init__(
        self, recording: Recording, trial: FirstTrial, timeline: Timeline, result: Result
    ) -> None:
        self.recording, self.trial, self.timeline, self.result = recording, trial, timeline, result
        self.problem = recording.problem()
        self._columns: list[tuple[str, np.ndarray]] = []
        """Those that `interval` and `smooth` add to the table of rows."""

    def complete(self, estimator: Estimator, backend: Backend) -> None:
        """The `estimator` has taken no rows; `backend` holds its state after the last one."""
        recording, result = self.recording, self.result
        result.errors = self._row_errors()
        result.facts |= {"reading": recording.reading, "output": recording.output}
        if result.status == "finished":
            result.model = self._model(twin_of(estimator, backend, self.trial.series("innovation")))
            self._add_predictions()
            self._add_dynamics(backend)
            self._add_baseline()
            # The run itself has already made notes of whatever these passes would warn of.
            with warnings.catch_warnings(action="ignore"):
                if result.spec.interval:
                    self._add_intervals(twin_of(estimator))
                if result.spec.smooth:
                    self._add_smoothed(twin_of(estimator))
        if recording.times is not None:
            result.facts["time_name"] = recording.time_name or "time"
            result.curves["time"] = recording.times[result.curves["step"] - 1]
            for kind in (Cusum, SimulatedOutput):
                if found := kind.of(result.diagnostics):
                    result.diagnostics |= found.timed(recording.times).by_key()

    def row_table(
        self, signal: str | None, derived: Derived | None, start: int, out: Outputs, valid: int
    ) -> "pd.DataFrame":
        """The first `valid` rows of a trace that begins at sample `start`."""
        recording, names, rows = self.recording, self.result.names, slice(start, start + valid)
        columns = recording.row_labels(rows)
        columns += zip(names, out.theta[0, :valid].T, strict=True)
        columns += zip((f"stderr_{name}" for name in names), out.stderr[0, :valid].T, strict=True)
        innovation = out.innovation[0, :valid]
        columns += [("innovation", innovation[:, 0] if innovation.shape[1] == 1 else innovation)]
        columns += [("trace_p", out.trace_p[0, :valid])]
        columns += [(signal, out.signal[0, :valid])] if signal else []
        columns += derived.by_column(out.readings[0, :valid]).items() if derived else ()
        return frame_of(columns + [(name, values[rows]) for name, values in self._columns])

    def _row_errors(self) -> np.ndarray:
        """The squared innovation for each of the table's rows; NaN where it is not scored."""
        first_row, timeline = self.recording.first_row, self.timeline
        errors = np.full(first_row + timeline.steps, np.nan)
        if self.trial.steps == timeline.steps:
            squares = _row_squares(self.trial.series("innovation"))
            errors[first_row + timeline.startup :] = squares[timeline.startup :]
        return errors

    def _model(self, estimator: Estimator) -> Model:
        """New rows follow the fitted ones, unless held-out rows lie between: lags then refill."""
        recording, structure, log = self.recording, self.problem.structure, self.recording.log
        recent = np.full(recent_shape(structure), np.nan)
        # Running sums cannot refill, so they go on from the end of the log.
        if log and (log.rows == log.fitted or structure.entries.sums):
            recent = log.last_rows(structure)
        rows = log.fitted if log else estimator.steps
        time, missing, ranges = recording.sample_time, recording.missing, self.problem.ranges
        model = Model(estimator, structure, time, missing, ranges, recent, rows, recording.clock)
        model.derive = self.result.spec.derive
        if structure.arx and estimator.revision > 2 and np.isrealobj(estimator.theta):
            model.study(self.problem.fitted_course)
        return model

    @property
    def _theta(self) -> np.ndarray:
        """Without the parameters of a noise model."""
        return self.result.theta[: self.problem.structure.size]

    def _add_predictions(self) -> None:
        problem, model, facts = self.problem, self.result.model, self.result.facts
        fitted, y = np.split(problem.outputs, [problem.fitted_rows])
        facts |= {"equation": model.equation, "output_std": _spread(fitted)}
        if not len(y):
            return
        facts |= {"holdout_from": problem.fitted_rows + 1, "holdout_std": _spread(y)}
        if (predictor := model.predictor).is_plain:
            self._add_held_out("prediction", problem.held_out.x @ self._theta)
        else:
            predicted = problem.by_sample(lambda course, _: predictor.run(course))
            self._add_held_out("prediction", predicted[problem.fitted_rows :])
        if drifts(model.estimator) and not problem.is_separate:
            try:
                with warnings.catch_warnings(action="ignore"):
                    errors = run_on(copy.deepcopy(model.estimator), problem.held_out).innovation
            except DivergenceError:
                errors = np.full(y.shape, np.inf)
            self._add_held_out("tracking", y - errors)

    def _add_dynamics(self, backend: Backend) -> None:
        problem, result = self.problem, self.result
        is_fed = bool(problem.structure.fed_entries)
        if not (problem.structure.arx or is_fed) or np.iscomplexobj(self._theta):
            return
        if is_fed and problem.structure.lags > MOST_POLES:
            if problem.structure.u:
                self._add_simulation(0.0)
            return
        responses = Responses(result.model, problem, backend.estimates())
        result.facts["arx"] = responses.facts()
        if not problem.structure.u:
            return
        result.diagnostics |= responses.step().by_key() | responses.bode().by_key()
        if correlation := input_correlation(self.trial.series("innovation")[:, 0], problem):
            result.diagnostics |= correlation.by_key()
        # An integrator's own pole is known, and no sign of a poor estimate.
        a = result.model.predictor.a if responses.dynamics.integrator else responses.dynamics.a
        largest_pole = radius(a)
        self._add_simulation(largest_pole)
        if largest_pole >= 1:
            message = (
                "The estimated model is unstable, so its simulation and static gain mean little. "
                "Check the orders and the delay. If the output accumulates its input, as a tank's "
                "level does, set data.integrator=true."
            )
            result.notes.append(Note("unstable", message))

    def _add_simulation(self, largest_pole: float) -> None:
        problem, structure, result = self.problem, self.problem.structure, self.result
        simulator, revision, y = result.model.simulator, result.spec.revision, problem.outputs
        path = self.trial.series("theta") if self.trial.keeps_path else None
        if revision > 2:
            whole = problem.simulated(simulator, path)
        else:
            whole = as_released(problem, simulator, path, revision)
        fitted, later = slice(problem.fitted_rows), slice(problem.fitted_rows, None)
        self._add_metrics({"simulation_fit": scores(y[fitted], whole.output[fitted])[1]})
        if len(y[later]):
            self._add_held_out("simulation", whole.output[later])
            # Like the simulation, this baseline knows none of the held-out outputs.
            result.paired_errors["holdout_mean_error"] = (y[later] - np.nanmean(y[fitted])) ** 2
        offset = structure.offsets.get(structure.y, 0.0)
        simulated = np.where(np.isinf(whole.output), np.nan, whole.output)
        output = SimulatedOutput(y + offset, simulated + offset, step=np.arange(1, len(y) + 1))
        result.diagnostics |= output.thinned().by_key()
        if structure.fed_entries and np.isinf(whole.output).any():
            has_diverged = True
        elif structure.lag_degree == 1 and structure.is_linear_in_output:
            has_diverged = largest_pole > _DIVERGED_GROWTH ** (1 / len(y))
        else:
            has_diverged = _ran_away(whole, y) or _ran_away(whole.during(later), y[later])
        result.facts["simulation_diverged"] = has_diverged
        if whole.guarded.any():
            result.notes.append(Note("outside_range", simulator.guard_warning(whole)))

    def _add_baseline(self) -> None:
        """The error of repeating the last value, on the rows that the run itself has scored."""
        problem, result = self.problem, self.result
        y, fitted = problem.outputs, problem.fitted_rows
        squares = _squared_changes(y)
        if problem.is_separate:
            squares[fitted:] = _squared_changes(y[fitted:])
        if problem.log and (problem.log.starts or problem.log.validation_starts):
            # The last value before a record's first sample is in its own lags.
            squares = problem.by_sample(lambda course, _: _squared_changes(course.y))
        by_row = np.append(np.full(self.recording.first_row, np.nan), squares[:fitted])
        pairs = {"baseline_error": (by_row, result.errors)}
        if (own := result.paired_errors.get("holdout_prediction_error")) is not None:
            pairs["holdout_baseline_error"] = squares[fitted:], own
        for name, (baseline, own) in pairs.items():
            scored = baseline[~np.isnan(own + baseline)]
            if len(scored) and np.isfinite(scored.mean()):
                result.paired_errors[name] = baseline
                result.metrics[name] = float(np.sqrt(scored.mean()))
        error, baseline_error = map(result.metrics.get, ("prediction_error", "baseline_error"))
        # The innovations of an output-error model are those of a simulation, not of a forecast.
        is_simulation = problem.structure.u and result.model.estimator.predicts_from_memory
        if error and baseline_error is not None and error >= baseline_error and not is_simulation:
            message = (
                f"The estimator does not beat repeating the last value of {self.recording.output}, "
                f"whose error is {baseline_error:.4g} against {error:.4g}. To forecast, try lags "
                "of the output, or an estimator that tracks its level."
            )
            result.notes.append(Note("baseline", message, is_warning=False))

    def _add_intervals(self, estimator: Estimator) -> None:
        recording, fitted, result = self.recording, self.problem.fitted, self.result
        trace = run_on(estimator, fitted, interval=result.spec.interval)
        assert trace.low is not None and trace.high is not None
        y = np.where(np.isnan(trace.innovation), np.nan, fitted.y.ravel())
        level = recording.output_offset
        if self.problem.structure.integrator:
            level += self.problem.by_sample(lambda course, _: np.roll(course.y, 1))[: len(y)]
        y, low, high = (values + level for values in (y, trace.low, trace.high))
        scored = slice(self.timeline.startup, None)
        self._add_metrics(interval_scores(y[scored], low[scored], high[scored]))
        self._columns += [("low", low), ("high", high)]
        intervals = Intervals(y, low, high, step=trace.step).timed(recording.times)
        result.diagnostics |= intervals.to_plot()
        if np.isinf(low[~np.isnan(low)]).all():
            message = "An interval needs five earlier errors, so all are infinite. Give more rows."
            result.notes.append(Note("interval", message))
        elif estimator.looks_ahead():
            message = (
                "With estimator.passes the estimate comes from all the fitted rows, so the "
                "intervals on those rows may be too narrow for new data. Check them on another "
                "file with predict."
            )
            result.notes.append(Note("interval", message, is_warning=False))

    def _add_smoothed(self, estimator: Estimator) -> None:
        result = self.result
        trace = smoothed(estimator, self.problem.fitted, **result.model.derive_options)
        every_row: Curves = {"smoothed": trace.theta}
        if trace.stderr is not None:
            every_row["smoothed_stderr"] = trace.stderr
        for key, values in every_row.items():
            curve = values[self.timeline.points - 1]
            result.curves[key] = np.where(np.isfinite(curve), curve, np.nan)
            self._columns += zip((f"{key}_{name}" for name in result.names), values.T, strict=True)
        if (derived := trace.derived) is not None:
            # Each value is followed by its standard error.
            names = derived.columns[:: 2 if trace.stderr is None else 1]
            self._columns += [(f"smoothed_{name}", derived[name].to_numpy()) for name in names]

    def _add_held_out(self, kind: str, modelled: np.ndarray) -> None:
        y = self.problem.outputs[self.problem.fitted_rows :]
        error, fit = scores(y, modelled)
        self._add_metrics({f"holdout_{kind}_error": error, f"holdout_{kind}_fit": fit})
        # Runs of the first revision were ranked without these, and still are.
        if self.result.spec.revision > 1:
            self.result.paired_errors[f"holdout_{kind}_error"] = _row_squares(y - modelled)

    def _add_metrics(self, values: dict[str, float]) -> None:
        self.result.metrics |= {name: v if math.isfinite(v) else None for name, v in values.items()}


def _spread(y: np.ndarray) -> float:
    present = y[~np.isnan(y)]
    return float(present.std()) if len(present) else 0.0


def _ran_away(simulated: Simulated, y: np.ndarray) -> bool:
    """It had to be held within the fitted range, and explains nothing of y."""
    return bool(simulated.guarded.any() and not scores(y, simulated.output)[1] > 0)


def _row_squares(errors: np.ndarray) -> np.ndarray:
    """The mean over a block, where a row has several."""
    return (abs(errors) ** 2).mean(axis=tuple(range(1, errors.ndim)))


def _squared_changes(y: np.ndarray) -> np.ndarray:
    """Of each row from the last value that was not missing."""
    y = y.reshape(len(y), -1)
    latest = np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(len(y))[:, None]))
    return np.append(np.nan, _row_squares(y[1:] - np.take_along_axis(y, latest[:-1], axis=0)))
