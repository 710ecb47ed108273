"""The methods that work on copies of an estimator, and leave its state alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rlslab.errors import DivergenceError, InputError
from rlslab.estimators.estimate import CurrentEstimate
from rlslab.inputs.frames import is_pandas, shared_index
from rlslab.kernels.arguments import Outputs
from rlslab.runtime.backends.base import Wanted
from rlslab.runtime.grouped_trace import GroupedTrace
from rlslab.runtime.groups import cut, diverged_groups, feed_groups, group_rows, warn_of_windup
from rlslab.runtime.messages import divergence_message, smoothing_refusal
from rlslab.runtime.trace import Trace


class OnCopies(CurrentEstimate):
    """Many series side by side, and smoothing."""

    def run_groups(
        self,
        X: Any,
        y: Any,
        groups: Any,
        *,
        weights: Any = None,
        noise_cov: Any = None,
        instruments: Any = None,
        times: Any = None,
        details: bool = False,
        stderr: bool = False,
        interval: float | None = None,
        derive: Mapping[str, str] | None = None,
        dt: float | None = None,
    ) -> GroupedTrace:
        """Run a copy of the estimator on each of many series. The original is not changed.

        The trace has the rows in their given order. A group that diverges is named in a warning
        and in the trace's `diverged`, and has NaN from there on.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            As in `run`, with the rows of all the series, which may be interleaved.
        y : array_like
            As in `run`.
        groups : array_like, Series or DataFrame
            Each row's label: a number, text, a date or a tuple. A table's rows count as tuples.
        weights : array_like, optional
            As in `run`.
        noise_cov : array_like, optional
            As in `run`.
        instruments : array_like, optional
            As in `run`.
        times : array_like, optional
            As in `run`. They must not run backwards within a group.
        details : bool
            As in `run`.
        stderr : bool
            As in `run`.
        interval : float, optional
            As in `run`. Each group's intervals come from its own errors.
        derive : dict, optional
            As in `run`.
        dt : float, optional
            As in `run`.
        """
        offered = {"instruments": instruments, "weights": weights, "noise_cov": noise_cov}
        matched, given = self._checked_rows({"x": X, "y": y, **offered, "times": times})
        twin = self._twin()
        if self.looks_ahead() and not self.steps:
            raise InputError(
                "estimator.passes studies one whole record beforehand. Leave it out, or run each "
                "group on its own."
            )
        index = shared_index(
            {"x": matched.index, "groups": groups.index if is_pandas(groups) else None}
        )
        grouping, rule = group_rows(groups, given.steps), self._interval_rule(interval, given)
        wanted = Wanted(1, details, details or self.signal is not None, stderr)
        with twin._settings_matched(matched.known, given.shape.n) as known:
            if twin._started_backend is None:
                twin._scale_to(given)
            start = twin._backend_for(given, known)
        twin._keep(start, known)
        rows = grouping.gathered(given.as_complex() if start.shape.is_complex else given)
        if given.times is not None:
            grouping.refuse_backward(given.times[0])
        wanted = replace(wanted, reading=self._derived(derive, dt, known, rows))
        self._expect(start, rows)
        out, events = feed_groups(start, given, rows, grouping.bounds, wanted)
        warn_of_windup(twin.name, twin.windup_message, twin.names, grouping, events, self.steps)
        diverged, ends = diverged_groups(twin.name, grouping, events, self.steps), None
        if rule:
            earlier, has_memory = self._recent_errors, self.predicts_from_memory
            each = (
                earlier.intervals(start, rows.during(part), cut(out, part), has_memory, rule)
                for part in grouping.parts()
            )
            ends = grouping.scattered(np.concatenate([np.empty((0, 2)), *each]))
        out = Outputs(*(grouping.scattered(array, axis=1) for array in out))
        return GroupedTrace(
            **twin._trace_columns(out, rows, wanted, ends),
            _kept=range(self.steps + 1, self.steps + 1),
            _last=self.steps,
            index=index,
            _grouping=grouping,
            diverged=diverged,
            _fit=twin._deferred_fit(start, rows, 1, grouping) if details else None,
        )

    def smooth(
        self,
        X: Any,
        y: Any,
        *,
        noise_cov: Any = None,
        times: Any = None,
        stderr: bool = False,
        derive: Mapping[str, str] | None = None,
        dt: float | None = None,
    ) -> Trace:
        """Estimate each row's θ from the later rows too. Only for `kalman`, `rls` and `auto`.

        It starts from the prior, and neither uses nor changes the state, so it may follow a `run`
        on the same rows. The trace's `innovation` is still the filter's, which does not look ahead.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            As in `run`.
        y : array_like
            As in `run`.
        noise_cov : float or array_like, optional
            As in `run`.
        times : array_like, optional
            As in `run`.
        stderr : bool
            `kalman` always gives standard errors. For the others this gives NaN.
        derive : dict, optional
            As in `run`.
        dt : float, optional
            As in `run`.
        """
        if not self.can_smooth:
            raise InputError(smoothing_refusal(self.name))
        matched, rows = self._checked_rows({"x": X, "y": y, "noise_cov": noise_cov, "times": times})
        twin = self._twin()
        twin._backend, twin._silent_steps = None, 0
        if not rows.steps:
            raise InputError("There are no rows to smooth. Give at least one.")
        with twin._settings_matched(matched.known, rows.shape.n) as known:
            out = twin._take(rows, Wanted(), known)
        rows = rows.as_complex() if np.iscomplexobj(out.theta) else rows
        derived = twin._derived(derive, dt, known, rows)
        found = twin.smooth_rows(rows, out, derived)
        if not (is_finite := np.isfinite(found.theta).all(axis=1)).all():
            step = int(np.flatnonzero(~is_finite)[-1]) + 1
            raise DivergenceError(divergence_message(f"Smoothing with {self.name}", step), step)
        untold = np.full(found.theta.shape, np.nan) if stderr else None
        return Trace(
            found.theta,
            out.innovation[0] if rows.is_block else out.innovation[0, :, 0],
            found.variances.sum(axis=1),
            twin.names,
            range(1, rows.steps + 1),
            rows.steps,
            stderr=untold if found.stderr is None else found.stderr,
            index=matched.index,
            _derived=derived.by_column(found.readings) if derived else {},
        )
