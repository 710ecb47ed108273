"""A model that is fed a stream's rows: the checks of their values and times, and the estimates."""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from rlslab.data.logger_codes import CodeWatch
from rlslab.data.tables import spacing
from rlslab.errors import DivergenceError
from rlslab.models.model import Model
from rlslab.models.model_file import Clock
from rlslab.runtime.trace import Trace
from rlslab.streaming.output import Estimates, Messages
from rlslab.streaming.rows import InputRows

_LEARNING_STEPS = 5


class OnlineFit:
    """Between two items of `advance`, the model has taken just the rows that were reported."""

    def __init__(self, model: Model, messages: Messages, interval: float | None) -> None:
        self.model, self._messages, self._interval = model, messages, interval
        self._codes = CodeWatch(list(model.structure.sources), model.missing)
        self.names = list(model.estimator.parameter_names(model.structure.names))
        self.used = 0
        self.bad = 0

    def advance(self, rows: InputRows) -> Iterator[Estimates]:
        """Estimates for the rows, in one or more parts. A divergence leaves the rows before it."""
        rows, codes = self._checked(rows), copy.deepcopy(self._codes)
        for i, warning in self._codes.see(rows.values):
            self._messages.warn_at(rows.lines[i], warning)
        before = self.model.rows
        try:
            yield from self._advance(rows)
        except DivergenceError:
            # The last warnings must not speak of rows that count as unread.
            codes.see(rows.values[: self.model.rows - before + 1])
            self._codes = codes
            raise

    def finish(self) -> None:
        """Give the warnings that were waiting for more rows."""
        for warning in self._codes.finish():
            self._messages.warn(warning)

    def _checked(self, rows: InputRows) -> InputRows:
        values, faults, structure = rows.values.copy(), [*rows.faults], self.model.structure
        columns = dict(zip(structure.sources, values.T, strict=True))
        for name, mask, problem in structure.faults(columns):
            for i in np.flatnonzero(mask).tolist():
                faults[i] = faults[i] or f"the value in column '{name}' {problem}"
        for i, fault in enumerate(faults) if any(faults) else ():
            if fault:
                line, values[i] = rows.lines[i], np.nan
                self._messages.warn_at(line, f"line {line}: {fault}. The row counts as missing.")
        return replace(rows, values=values, faults=faults)

    def _advance(self, rows: InputRows) -> Iterator[Estimates]:
        try:
            estimates = self._estimate(rows)
        except DivergenceError as error:
            if len(rows) == 1:
                self._messages.end_at(rows.lines[0])
                raise DivergenceError(f"At line {rows.lines[0]}: {error}", error.step) from None
            half = len(rows) // 2
            yield from self._advance(rows[:half])
            yield from self._advance(rows[half:])
        else:
            self._messages.release(rows.lines[-1])
            yield estimates

    def _estimate(self, rows: InputRows) -> Estimates:
        numbers, trace = self.model.rows + 1 + np.arange(len(rows)), self._take(rows)
        series = [trace.theta, trace.stderr, trace.innovation, trace.trace_p]
        series += [trace.low, trace.high] if self._interval else []
        # Rows that only fill the lags have no estimate yet.
        lacking = [0] * (len(rows) - len(trace))
        theta, stderr, *others = (np.insert(np.asarray(a), lacking, np.nan, 0) for a in series)
        return Estimates(self.names, numbers, rows.times, theta, stderr, others)

    def _take(self, rows: InputRows) -> Trace:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            trace, samples = self.model.take(rows.values, stderr=True, interval=self._interval)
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
        self.columns, self._fitted_step = model.clock_for(time)
        self._model, self._name, self._warn = model, " ".join(self.columns), messages.warn_at
        self._last = math.nan
        self._first_steps: list[tuple[float, int]] = []
        self._usual: float | None = None

    def see(self, rows: InputRows) -> None:
        if not self.columns:
            return
        for now, line in zip(map(_seconds, rows.times), rows.lines, strict=True):
            step, self._last = now - self._last, now
            if math.isfinite(step):
                self._check(step, line)
        if self._usual and not self._model.clock:
            self._model.clock = Clock(self.columns, self._usual)

    def _check(self, step: float, line: int) -> None:
        if step < 0:
            self._warn(line, spacing.backward_warning(f"line {line}", self._name), "backward")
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
            if abs(size - self._usual) > spacing.TOLERANCE * self._usual:
                warning = spacing.uneven_warning(f"line {place}", self._name, size, self._usual)
                self._warn(line, warning, "uneven")


def _seconds(stamp: str) -> float:
    try:
        return float(stamp.replace(",", "."))
    except ValueError:
        pass
    try:
        moment = datetime.fromisoformat(stamp)
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
