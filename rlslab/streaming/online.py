"""A model that is fed a stream's rows, good and bad."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rlslab.data.logger_codes import CodeWatch
from rlslab.errors import DivergenceError
from rlslab.models.model import Model
from rlslab.runtime.trace import Trace
from rlslab.streaming.output import Estimate
from rlslab.streaming.rows import InputRow


class OnlineFit:
    """Between two items of `advance`, the model has taken just the rows that were reported."""

    def __init__(self, model: Model, tell: Callable[[str], None], interval: float | None) -> None:
        self.model, self._tell, self._interval = model, tell, interval
        self._codes = CodeWatch(list(model.structure.sources), model.missing)
        self.names = list(model.estimator.parameter_names(model.structure.names))
        self.used = 0
        self.bad = 0
        self._warned: set[type[Warning]] = set()

    def advance(self, rows: Sequence[InputRow]) -> Iterator[list[Estimate]]:
        """Estimates for the rows, in one or more parts. A divergence leaves the rows before it."""
        values = self._checked(rows)
        for warning in self._codes.see(values):
            self._tell(f"Warning: {warning}")
        yield from self._advance(rows, values)

    def finish(self) -> None:
        """Give the warnings that were waiting for more rows."""
        for warning in self._codes.finish():
            self._tell(f"Warning: {warning}")

    def _checked(self, rows: Sequence[InputRow]) -> np.ndarray:
        values, structure = np.array([row.values for row in rows]), self.model.structure
        faults = {i: row.fault for i, row in enumerate(rows) if row.fault}
        columns = dict(zip(structure.sources, values.T, strict=True))
        for name, mask, problem in structure.faults(columns):
            for i in np.flatnonzero(mask).tolist():
                faults.setdefault(i, f"the value in column '{name}' {problem}")
        for i, fault in sorted(faults.items()):
            self._tell(f"Warning: line {rows[i].line}: {fault}. The row counts as missing.")
            values[i] = np.nan
        self.bad += len(faults)
        return values

    def _advance(self, rows: Sequence[InputRow], values: np.ndarray) -> Iterator[list[Estimate]]:
        try:
            estimates = self._estimate(rows, values)
        except DivergenceError as error:
            if len(rows) == 1:
                raise DivergenceError(f"At line {rows[0].line}: {error}", error.step) from None
            half = len(rows) // 2
            yield from self._advance(rows[:half], values[:half])
            yield from self._advance(rows[half:], values[half:])
        else:
            yield estimates

    def _estimate(self, rows: Sequence[InputRow], values: np.ndarray) -> list[Estimate]:
        before, trace = self.model.rows, self._take(values)
        # Rows that only fill the lags have no estimate yet.
        nothing = [np.nan] * len(self.names)
        series = [trace.theta, trace.stderr, trace.innovation, trace.trace_p]
        series += [trace.low, trace.high] if self._interval else []
        unknown: tuple[Any, ...] = (nothing, nothing, *[np.nan] * len(series[2:]))
        results = [unknown] * (len(rows) - len(trace))
        results += zip(*(np.asarray(array).tolist() for array in series), strict=True)
        return [
            Estimate(before + i + 1, row.time, self._named(theta), self._named(stderr), *rest)
            for i, (row, (theta, stderr, *rest)) in enumerate(zip(rows, results, strict=True))
        ]

    def _named(self, values: list[float]) -> dict[str, float]:
        return dict(zip(self.names, values, strict=True))

    def _take(self, values: np.ndarray) -> Trace:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            trace, regression = self.model.take(values, stderr=True, interval=self._interval)
        for warning in caught:
            if warning.category not in self._warned:
                self._warned.add(warning.category)
                self._tell(f"Warning: {warning.message}")
        self.used += int(regression.usable.sum())
        return trace
