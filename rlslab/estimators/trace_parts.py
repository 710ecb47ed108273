"""What goes into an estimator's trace, from the outputs of its backend."""

import copy
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.state import EstimatorState
from rlslab.inputs.delay_line import DelayLine
from rlslab.inputs.labelled_settings import Known
from rlslab.inputs.rows import Rows
from rlslab.inputs.times import usual_step
from rlslab.kernels.arguments import Outputs
from rlslab.runtime import intervals
from rlslab.runtime.backends.base import Backend, Wanted
from rlslab.runtime.estimates import Derived, Fit
from rlslab.runtime.groups import Grouping, feed_series
from rlslab.runtime.trace import Deferred


class TraceParts(EstimatorState):
    """What `run`, `filter`, `run_groups` and `smooth` share."""

    def _trace_columns(
        self, out: Outputs, rows: Rows, wanted: Wanted, ends: np.ndarray | None
    ) -> dict[str, Any]:
        component, derived = slice(None) if rows.is_block else 0, wanted.reading
        return {
            "names": self.names,
            "theta": out.theta[0],
            "innovation": out.innovation[0, :, component],
            "trace_p": out.trace_p[0],
            "innovation_variance": out.variance[0, :, component] if wanted.variance else None,
            "gain_norm": out.gain_norm[0] if wanted.variance else None,
            "signals": {self.signal: out.signal[0]} if self.signal else {},
            "stderr": out.stderr[0] if wanted.stderr else None,
            "_derived": derived.by_column(out.readings[0]) if isinstance(derived, Derived) else {},
            **({} if ends is None else {"low": ends[:, 0], "high": ends[:, 1]}),
        }

    def _rows_of_signals(self, u: np.ndarray, y: np.ndarray, taps: int | None) -> DelayLine:
        """The rows of these samples, after those that the estimator has taken."""
        backend, last_row = self._backend, self._filter_row
        last_row = backend.last_row() if backend and last_row is None else last_row
        known = backend.shape.n if backend else None if last_row is None else len(last_row)
        if taps and known and taps != known:
            raise InputError(
                f"taps is {taps}, but the estimator has {known}. Leave it out, or make a new "
                "estimator."
            )
        if not (taps := taps or known):
            raise InputError("The first call of filter needs the number of taps, as in taps=64.")
        return DelayLine.of(np.zeros(taps) if last_row is None else last_row, u, y)

    def _interval_rule(self, interval: Any, rows: Rows) -> intervals.Rule | None:
        if interval is None:
            return None
        is_complex = (
            self._backend.shape.is_complex if self._backend else self._has_complex_setting()
        )
        intervals.refuse_without_intervals(rows.shape, is_complex)
        return intervals.rule_for(interval, "interval", self.revision)

    def _derived(self, derive: Any, dt: Any, known: Known, rows: Rows | None) -> Derived | None:
        """For `rows` that are about to be taken, or else for the estimate as it is."""
        if derive is None and dt is not None:
            raise InputError("dt only serves derive. Leave it out, or give derive too.")
        if derive is None or (isinstance(derive, dict) and not derive):
            return None
        backend = self._backend
        shape = backend.shape if backend else rows and rows.shape
        assert shape
        if dt is None:
            steps = [
                usual_step(rows.times[0]) if rows and rows.times is not None else np.nan,
                backend.clock.step if backend and backend.clock else np.nan,
            ]
            dt = next((step for step in steps if step > 0), 1.0)
        return Derived(derive, self._names_for(shape.n, known), dt)

    def _held_back(self) -> dict[str, Any]:
        """For a trace's summary: the active constraints, and the parameters at a bound."""
        if not (self._backend and self._backend.constraints):
            return {}
        estimates = self._backend.estimates()
        at_bound = np.flatnonzero(estimates.covariance.at_bound[0])
        return {
            "_active": tuple(map(str, estimates.active())),
            "_at_bound": tuple(self.names[j] for j in at_bound),
        }

    def _deferred_fit(
        self, start: Backend | None, rows: Rows, every: int, grouping: Grouping | None = None
    ) -> Deferred | None:
        """For least squares: a second pass from `start`, over these rows as they are now."""
        if not (self._backend and self._backend.is_least_squares):
            return None
        twin, shape, rows = self._twin(), self._backend.shape, copy.deepcopy(rows)

        def fit() -> np.ndarray:
            backend = twin.make_backend(shape, 1)
            if start:
                # A copy of a batch backend shares its table with those that have moved on.
                backend.steps = start.steps
                backend.restore(start.export())
            own = rows.as_complex() if shape.is_complex else rows
            wanted = Wanted(every, reading=Fit(own))
            if grouping is None:
                return backend.feed(own, wanted).readings[0]
            out, _ = feed_series(backend, own, grouping.bounds, wanted)
            return grouping.scattered(out.readings[0])

        return Deferred(fit)
