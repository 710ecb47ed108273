"""A model that is fed a stream's rows, good and bad, and its messages in their lines' order."""

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from heapq import heappop, heappush
from itertools import count
from math import inf

import numpy as np

from rlslab.data.logger_codes import CodeWatch
from rlslab.errors import DivergenceError
from rlslab.models.model import Model
from rlslab.runtime.trace import Trace
from rlslab.streaming.output import Estimates
from rlslab.streaming.rows import InputRows


class Messages:
    """Each check goes over all the waiting lines, so its findings are held until their turn."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell, self._order = tell, count()
        self._held: list[tuple[int, int, str]] = []

    def hold(self, line: int, message: str) -> None:
        heappush(self._held, (line, next(self._order), message))

    def release(self, last_line: float = inf) -> None:
        while self._held and self._held[0][0] <= last_line:
            self._tell(heappop(self._held)[2])

    def end_at(self, line: int) -> None:
        """The stream stops here, so the later lines count as unread."""
        self.release(line)
        self._held.clear()


class OnlineFit:
    """Between two items of `advance`, the model has taken just the rows that were reported."""

    def __init__(self, model: Model, messages: Messages, interval: float | None) -> None:
        self.model, self._messages, self._interval = model, messages, interval
        self._codes = CodeWatch(list(model.structure.sources), model.missing)
        self.names = list(model.estimator.parameter_names(model.structure.names))
        self.used = 0
        self.bad = 0
        self._warned: set[type[Warning]] = set()

    def advance(self, rows: InputRows) -> Iterator[Estimates]:
        """Estimates for the rows, in one or more parts. A divergence leaves the rows before it."""
        rows, codes = self._checked(rows), copy.deepcopy(self._codes)
        for i, warning in self._codes.see(rows.values):
            self._messages.hold(rows.lines[i], f"Warning: {warning}")
        before = self.model.rows
        try:
            yield from self._advance(rows)
        except DivergenceError:
            # The last warnings must not speak of rows that count as unread.
            codes.see(rows.values[: self.model.rows - before + 1])
            self._codes = codes
            raise

    def last_warnings(self) -> list[str]:
        """Those that were waiting for more rows."""
        return [f"Warning: {warning}" for warning in self._codes.finish()]

    def _checked(self, rows: InputRows) -> InputRows:
        values, faults, structure = rows.values.copy(), [*rows.faults], self.model.structure
        columns = dict(zip(structure.sources, values.T, strict=True))
        for name, mask, problem in structure.faults(columns):
            for i in np.flatnonzero(mask).tolist():
                faults[i] = faults[i] or f"the value in column '{name}' {problem}"
        for i, fault in enumerate(faults) if any(faults) else ():
            if fault:
                line, values[i] = rows.lines[i], np.nan
                self._messages.hold(
                    line, f"Warning: line {line}: {fault}. The row counts as missing."
                )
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
            if warning.category not in self._warned:
                self._warned.add(warning.category)
                self._messages.hold(rows.lines[-1], f"Warning: {warning.message}")
        self.used += int(samples.usable.sum())
        self.bad += len(rows) - rows.faults.count(None)
        return trace
