"""A model that is fed a stream's rows: the checks of their values and times, and the estimates."""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import compress
from typing import Any

import numpy as np

from rlslab.data.logger_codes import CodeWatch
from rlslab.data.tables import spacing
from rlslab.data.tables.cells import shown
from rlslab.errors import DivergenceError, InputError
from rlslab.models.clock import Ending
from rlslab.models.columns import Window, recent_shape
from rlslab.models.elapsed import Times, forgets_in_time, refuse_other_kind
from rlslab.models.model import Model
from rlslab.models.problem import prepared
from rlslab.models.structure import Structure
from rlslab.runtime.clock import Clock
from rlslab.runtime.estimates import Derived
from rlslab.runtime.trace import Trace
from rlslab.streaming.output import Estimates, Messages
from rlslab.streaming.rows import InputRows

_LEARNING_STEPS = 5
# How many rows may be used before their stamps must have shown a step.
_PATIENCE = 20
_RECORD_REMEDY = (
    "If a separate record begins there, name a column that tells the records apart with "
    "data.record."
)
_GRID_REMEDY = "resample the rows before they reach the stream"


class OnlineFit:
    """Between two items of `advance`, the model has taken just the rows that were reported."""

    def __init__(self, model: Model, messages: Messages, interval: float | None) -> None:
        self.model, self._messages, self._interval = model, messages, interval
        self._timing = Clock.of(model.estimator) if model.clock.columns else None
        self._watch(model.structure)
        self.used = 0
        self.bad = 0
        self._record_began = -math.inf

    def begin_with(self, structure: Structure) -> None:
        """Before the first row, once the header has shown which entries are expressions."""
        model = self.model
        model.structure, model.recent = structure, np.empty((0, recent_shape(structure)[1]))
        if not model.estimator.steps and structure.expressions:
            model.estimator = prepared(model.estimator, structure)
        self._watch(structure)

    def _watch(self, structure: Structure) -> None:
        categories = structure.entries.categories.values()
        self._quantities = [name not in categories for name in structure.sources]
        self._codes = CodeWatch(
            [*compress(structure.sources, self._quantities)], self.model.missing
        )
        names = self.model.estimator.parameter_names(structure.names)
        self._derived = Derived(self.model.derive, names)
        self.names = [*names, *self._derived.names]
        """The parameters, then the derived quantities."""

    @property
    def awaits_dt(self) -> bool:
        """The derived quantities need a sample time, which the first stamps have yet to show."""
        return self._derived.uses_dt and self.model.dt is None

    def begins_record(self, rows: InputRows) -> bool:
        """Whether these rows, which have one label, are of another record than the last."""
        model, label, line = self.model, rows.labels[0], rows.lines[0]
        before, lags = model.clock.ending.label, model.structure.lags
        if not label or before in (None, label):
            return False
        if model.rows - self._record_began <= lags:
            warning = (
                f"line {line}: record {shown(before)} ends before it has filled the lags, so "
                "nothing was learned from it. A stream cannot group interleaved records: send "
                "each one's rows together."
            )
            self._messages.warn_at(line, warning, once="short record")
        self._record_began = model.rows
        return True

    def advance(self, rows: InputRows, begins_record: bool) -> Iterator[Estimates]:
        """Estimates for the rows, in one or more parts. A divergence leaves the rows before it."""
        starts = [0] if begins_record else []
        rows, codes = self._checked(rows, starts), copy.deepcopy(self._codes)
        watched = rows.values[:, self._quantities]
        for i, warning in self._codes.see(watched):
            self._messages.warn_at(rows.lines[i], warning)
        before = self.model.rows
        try:
            yield from self._advance(rows, starts)
        except DivergenceError:
            # The last warnings must not speak of rows that count as unread.
            codes.see(watched[: self.model.rows - before + 1])
            self._codes = codes
            raise

    def finish(self) -> None:
        """Give the warnings that were waiting for more rows."""
        for warning in self._codes.finish():
            self._messages.warn(warning)

    def _checked(self, rows: InputRows, starts: Sequence[int]) -> InputRows:
        values, faults, structure = rows.values.copy(), [*rows.faults], self.model.structure
        columns = dict(zip(structure.sources, values.T, strict=True))
        for name, mask, problem in structure.faults(columns):
            for i in np.flatnonzero(mask).tolist():
                faults[i] = faults[i] or f"the value in column '{name}' {problem}"
        if times := self._times(rows):
            kind = "an ISO date, such as 2025-03-31 14:00" if times.in_seconds else "a number"
            for i in np.flatnonzero(np.isnan(times.values) & ~np.isnan(values).all(1)).tolist():
                faults[i] = faults[i] or f"its time {shown(rows.times[i])} is not {kind}"
        if any(faults):
            values[[*map(bool, faults)]] = np.nan
        # One at a time, since a row that counts as missing changes the later lags and sums.
        since = 0 if structure.expressions else len(rows)
        while since < len(rows):
            found = Window.of(structure, self.model.recent, values, starts, since).fault
            if not found:
                break
            values[found.row], faults[found.row] = np.nan, faults[found.row] or found.problem
            since = found.row + 1
        for line, fault in zip(rows.lines, faults, strict=True) if any(faults) else ():
            if fault:
                self._messages.warn_at(line, f"line {line}: {fault}. The row counts as missing.")
        return replace(rows, values=values, faults=faults)

    def _times(self, rows: InputRows) -> Times | None:
        """For an estimator that measures in time. A stamp of the wrong kind counts as missing."""
        if self._timing is None:
            return None
        seconds, is_dated = np.array([*map(_seconds, rows.times)]), self._timing.is_dated
        are_dates = np.isnan([*map(_number, rows.times)])
        if not self.model.clock.elapsed and (is_read := np.isfinite(seconds)).any():
            are_so = bool(are_dates[is_read.argmax()])
            refuse_other_kind(self.model.estimator, are_so, self.model.clock.name)
        is_sound = np.isfinite(seconds) & (are_dates == is_dated)
        return Times(np.where(is_sound, seconds, np.nan), is_dated)

    def _advance(self, rows: InputRows, starts: Sequence[int] = ()) -> Iterator[Estimates]:
        try:
            estimates = self._estimate(rows, starts)
        except (DivergenceError, InputError) as error:
            if len(rows) == 1:
                self._messages.end_at(rows.lines[0])
                if not isinstance(error, DivergenceError):
                    raise InputError(f"At line {rows.lines[0]}: {error}") from None
                raise DivergenceError(f"At line {rows.lines[0]}: {error}", error.step) from None
            half = len(rows) // 2
            yield from self._advance(rows[:half], starts)
            yield from self._advance(rows[half:])
        else:
            self._messages.release(rows.lines[-1])
            yield estimates

    def _estimate(self, rows: InputRows, starts: Sequence[int]) -> Estimates:
        numbers, trace = self.model.rows + 1 + np.arange(len(rows)), self._take(rows, starts)
        series: list[Any] = [trace.theta, trace.stderr, trace.innovation, trace.trace_p]
        if self._derived.names:
            blank = np.full((len(trace), self._derived.width), np.nan)
            derived = blank if (frame := trace.derived) is None else frame.to_numpy()
            series[:2] = (np.hstack([series[i], derived[:, i::2]]) for i in (0, 1))
        series += [trace.low, trace.high] if self._interval else []
        # Rows that only fill the lags have no estimate yet.
        lacking = [0] * (len(rows) - len(trace))
        theta, stderr, *others = (np.insert(np.asarray(a), lacking, np.nan, 0) for a in series)
        return Estimates(self.names, numbers, rows.times, theta, stderr, others)

    def _take(self, rows: InputRows, starts: Sequence[int]) -> Trace:
        model = self.model
        if self.awaits_dt and self.used > _PATIENCE:
            raise InputError(
                f"derive uses dt, but the stamps in '{model.clock.name}' show no step. Give "
                "data.sample_time."
            )
        options = {} if self.awaits_dt else model.derive_options
        options |= {"stderr": True, "interval": self._interval}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            trace, samples = model.take(rows.values, starts, self._times(rows), **options)
        model.clock = model.clock._replace(
            ending=Ending(rows.labels[0] or model.clock.ending.label)
        )
        for warning in caught:
            self._messages.warn_at(rows.lines[-1], str(warning.message), once=warning.category)
        self.used += int(samples.usable.sum())
        self.bad += len(rows) - rows.faults.count(None)
        return trace


class ClockWatch:
    """Checks time stamps by the last one and the first steps alone. Each warning comes once.

    It follows numbers and ISO dates, and no other spellings.
    """

    def __init__(self, model: Model, time: Sequence[str], messages: Messages) -> None:
        clock = model.clock_for(time)
        self.columns, self._fitted_step = clock.columns, clock.step
        self._model, self._name, self._warn = model, clock.name, messages.warn_at
        self._last = math.nan
        self._forgets_in_time = forgets_in_time(model.estimator)
        self._first_steps: list[tuple[float, int]] = []
        self._usual: float | None = None

    def see(self, rows: InputRows, begins_record: bool) -> None:
        if not self.columns:
            return
        if begins_record:
            self._last = math.nan
        times = [*map(_seconds, rows.times)]
        if self._model.structure.entries.sums and (known := [*filter(math.isfinite, times)]):
            self._model.clock = self._model.clock.summing(known[0], known[-1], begins_record)
        for now, line in zip(times, rows.lines, strict=True):
            step, self._last = now - self._last, now
            if math.isfinite(step):
                self._check(step, line)
        if self._usual and not self._model.clock.step:
            self._model.clock = self._model.clock._replace(columns=self.columns, step=self._usual)

    def _check(self, step: float, line: int) -> None:
        if step < 0:
            warning = spacing.backward_warning(f"line {line}", self._name, remedy=_RECORD_REMEDY)
            # An estimator that measures in time refuses the row.
            if "times" not in self._model.estimator.accepts:
                self._warn(line, warning, "backward")
            return
        steps = [(step, line)]
        if self._usual is None:
            steps = self._first_steps = [*self._first_steps, *steps]
            middle = sorted(steps)[(len(steps) - 1) // 2][0]
            # A lost row may make one step long, so it takes two to tell.
            if len(steps) > 1 and middle:
                for warning in spacing.other_spacing_warning(self._name, middle, self._fitted_step):
                    self._warn(line, warning, "other spacing")
            if len(steps) < _LEARNING_STEPS:
                return
            self._usual = middle
        for size, place in steps:
            found = f"line {place}", self._name, size, self._usual
            if size > spacing.LONG * self._usual > 0:
                self._uneven(line, spacing.gap_warning(*found, remedy=_RECORD_REMEDY), "gap")
            elif abs(size - self._usual) > spacing.TOLERANCE * self._usual:
                self._uneven(line, spacing.uneven_warning(*found, remedy=_GRID_REMEDY), "uneven")

    def _uneven(self, line: int, warning: str, kind: str) -> None:
        lags = self._model.structure.lags
        for one in spacing.in_time([warning], lags) if self._forgets_in_time else [str(warning)]:
            self._warn(line, one, kind)


def _number(stamp: str) -> float:
    try:
        return float(stamp.replace(",", "."))
    except ValueError:
        return math.nan


def _seconds(stamp: str) -> float:
    if not math.isnan(number := _number(stamp)):
        return number
    try:
        moment = datetime.fromisoformat(stamp)
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
