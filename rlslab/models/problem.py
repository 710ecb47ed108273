"""A structure's samples, split into fitted and held-out rows, and an estimator run on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rlslab.estimators.base import Estimator
from rlslab.inputs.rows import Shape
from rlslab.inputs.samples import Samples
from rlslab.models.columns import MeasuredColumns, Ranges
from rlslab.models.simulation import Course, Simulated, Simulator
from rlslab.models.structure import Structure
from rlslab.numerics.gaps import bridged
from rlslab.numerics.prediction_error import Continuity, Criterion
from rlslab.runtime.trace import Trace


@dataclass(frozen=True)
class Problem:
    structure: Structure
    samples: Samples
    fitted_rows: int
    log: MeasuredColumns | None = None
    """The columns that the samples were made of, if they did not come ready-made."""

    @classmethod
    def on(cls, log: MeasuredColumns, structure: Structure) -> "Problem":
        structure, fitted = log.centred(structure), max(log.fitted - log.first_row(structure), 0)
        return cls(structure, log.samples(structure), fitted, log)

    @cached_property
    def ranges(self) -> Ranges:
        return self.log.ranges(self.structure) if self.log else {}

    @property
    def is_separate(self) -> bool:
        """Are the rows after the fitted ones another record?"""
        return bool(self.log and self.log.validation is not None)

    @property
    def rest_rows(self) -> int:
        """From how many rows the plant's state of rest is known, if it starts from there."""
        return len(self.log.resting(self.structure)) if self.log and self.log.at_rest else 0

    @property
    def fitted(self) -> Samples:
        return self.samples.during(slice(self.fitted_rows))

    @property
    def held_out(self) -> Samples:
        return self.samples.during(slice(self.fitted_rows, None))

    @property
    def continuity(self) -> Continuity:
        starts = tuple(start - self._first_row for start in self.log.starts) if self.log else ()
        return Continuity(starts, self.structure.integrator)

    def criterion(self, estimator: Estimator) -> Criterion | None:
        """What a prediction-error method minimises on the fitted rows."""
        return estimator.prediction_error_criterion(self.fitted.x, self.fitted.y, self.continuity)

    @cached_property
    def course(self) -> Course:
        """The log's own rows, without a validation record."""
        if self.log:
            return Course.of(self.structure, self.log.columns, self.log.starts)
        x, y, order = self.samples.x, self.samples.y, self.structure.na
        filling = np.full((order, x.shape[1]), np.nan)
        return Course(np.vstack([filling, x]), np.append(-x[0, :order][::-1], y))

    @property
    def fitted_course(self) -> Course:
        return self.course.before(self._first_row + self.fitted_rows)

    @cached_property
    def outputs(self) -> np.ndarray:
        """Each sample's y; with an integrator its level, and not its change."""
        y = self.samples.y
        if not self.structure.integrator:
            return y
        return np.where(np.isnan(y), np.nan, self.by_sample(lambda course, _: course.y))

    def by_sample(self, series: Callable[[Course, int], np.ndarray]) -> np.ndarray:
        """From `series(course, how many of its rows are fitted)`, for the log and the record."""
        parts = [series(self.course, self._first_row + self.fitted_rows)[self._first_row :]]
        if self.log and self.log.validation is not None:
            course = Course.of(self.structure, self.log.validation, self.log.validation_starts)
            parts.append(series(course, 0)[self.structure.lags :])
        return np.concatenate(parts)

    def simulated(self, simulator: Simulator, path: np.ndarray | None = None) -> Simulated:
        """For each sample; NaN in those that are not scored.

        A model that drifts gives its estimate after each row as `path`, and each fitted row is
        then simulated with the estimate from before it.
        """
        output, guarded, used = self.by_sample(
            lambda *rows: np.column_stack(simulator.scored(*rows))
        ).T
        found = Simulated(output, guarded > 0, used > 0)
        if path is not None:
            course, structure, start = self.fitted_course, self.structure, first_sound_row(path)
            is_past = structure.in_levels.terms.is_past_output
            x = np.where(is_past, course.x, bridged(course.x, starts=course.starts))
            drifting = replace(simulator, theta=structure.theta_in_levels(path[start - 1 : -1]))
            begin = self._first_row + start
            if structure.fed_entries:
                own = drifting.looped(course, len(course.y), begin).during(slice(begin, None))
            else:
                own = drifting.from_lags(x[begin:])
            output[:start], found.guarded[:start] = np.nan, False
            output[start : len(path)], found.guarded[start : len(path)] = own.output, own.guarded
        return found

    def noise_free(self, theta: np.ndarray) -> np.ndarray:
        """The fitted regressors, with the simulated output's lags in place of the measured ones."""
        course, structure, x = self.fitted_course, self.structure, self.fitted.x.copy()
        output = Simulator.of(structure, theta, self.ranges).run(course, len(course.y)).output
        output = np.where(np.isnan(output), course.y, output)
        output = np.diff(output, prepend=np.nan) if structure.integrator else output
        for lag in range(1, structure.na + 1):
            past = np.append(np.full(lag, np.nan), output[:-lag])[self._first_row :]
            x[:, lag - 1] = np.where(np.isnan(past), x[:, lag - 1], -past)
        return x

    @property
    def _first_row(self) -> int:
        """How many rows of the course come before the first sample."""
        return self.log.first_row(self.structure) if self.log else self.structure.na


def first_sound_row(path: np.ndarray) -> int:
    """The estimates before it rest on too few rows to be simulated."""
    return min(max(len(path) // 10, 2 * path.shape[1]), len(path))


def prepared(estimator: Estimator, structure: Structure) -> Estimator:
    """A fresh estimator for such rows, which knows their names."""
    shape = Shape(structure.size, None, structure.instrument_count)
    fresh = estimator.replace().prepared_for(shape, structure.offers, structure.arx)
    fresh.name_regressors(structure.names)
    return fresh


def accepted_inputs(estimator: Estimator, offers: frozenset[str]) -> frozenset[str]:
    """What the estimator gets of what the data offer; a noise variance wins over weights."""
    both = offers & estimator.accepts
    return both - {"weights"} if "noise_cov" in both else both


def run_on(estimator: Estimator, samples: Samples, **options: Any) -> Trace:
    """`estimator.run`, with whatever comes with the rows and is of use to it."""
    return estimator.run(samples.x, samples.y, **_extras(estimator, samples), **options)


def smoothed(estimator: Estimator, samples: Samples, **options: Any) -> Trace:
    """The same for `estimator.smooth`."""
    extras = _extras(estimator, samples) if estimator.can_smooth else {}
    return estimator.smooth(samples.x, samples.y, **extras, **options)


def _extras(estimator: Estimator, samples: Samples) -> dict[str, Any]:
    offered = samples.offered
    return {name: offered[name] for name in accepted_inputs(estimator, frozenset(offered))}
