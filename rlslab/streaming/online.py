"""An estimator that is fed rows, with the few earlier rows that its lags need."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rlslab.data.logger_codes import CodeWatch
from rlslab.data.regressors import Regression, usable
from rlslab.errors import DivergenceError
from rlslab.estimators.base import Estimator
from rlslab.runtime.trace import Trace
from rlslab.streaming.output import Estimate
from rlslab.streaming.rows import InputRow


class OnlineFit:
    """Between two items of `advance`, the estimator, `recent` and `rows` always agree."""

    def __init__(
        self, estimator: Estimator, model: Regression, codes: CodeWatch, tell: Callable[[str], None]
    ) -> None:
        self.estimator, self.model, self._tell = estimator, model, tell
        self._codes = codes
        self.names = list(estimator.parameter_names(model.names))
        self.rows = 0
        self.recent = np.empty((0, len(model.sources)))
        """The last `model.lags` rows, with a column for each of `model.sources`."""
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
        values = np.array([row.values for row in rows])
        faults = {i: row.fault for i, row in enumerate(rows) if row.fault}
        for name, mask, problem in self.model.faults(self._columns(values)):
            for i in np.flatnonzero(mask).tolist():
                faults.setdefault(i, f"the value in column '{name}' {problem}")
        for i, fault in sorted(faults.items()):
            self._tell(f"Warning: line {rows[i].line}: {fault}. The row counts as missing.")
            values[i] = np.nan
        self.bad += len(faults)
        return values

    def _columns(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.model.sources, values.T, strict=True))

    def _advance(self, rows: Sequence[InputRow], values: np.ndarray) -> Iterator[list[Estimate]]:
        before = copy.deepcopy(self.estimator)
        try:
            estimates = self._estimate(rows, values)
        except DivergenceError as error:
            self.estimator = before
            if len(rows) == 1:
                raise DivergenceError(f"At line {rows[0].line}: {error}", error.step) from None
            half = len(rows) // 2
            yield from self._advance(rows[:half], values[:half])
            yield from self._advance(rows[half:], values[half:])
        else:
            yield estimates

    def _estimate(self, rows: Sequence[InputRow], values: np.ndarray) -> list[Estimate]:
        window = np.concatenate([self.recent, values])
        steps = max(len(window) - self.model.lags, 0)
        # Rows that only fill the lags have no estimate yet.
        nothing = [np.nan] * len(self.names)
        results = [(nothing, nothing, np.nan, np.nan)] * (len(rows) - steps)
        if steps:
            trace = self._run(window)
            series = (trace.theta, trace.stderr, trace.innovation, trace.trace_p)
            results += zip(*(np.asarray(array).tolist() for array in series), strict=True)
        estimates = [
            Estimate(self.rows + i + 1, row.time, self._named(theta), self._named(stderr), *rest)
            for i, (row, (theta, stderr, *rest)) in enumerate(zip(rows, results, strict=True))
        ]
        self.rows += len(rows)
        self.recent = window[steps:].copy()
        return estimates

    def _named(self, values: list[float]) -> dict[str, float]:
        return dict(zip(self.names, values, strict=True))

    def _run(self, window: np.ndarray) -> Trace:
        samples = self.model.samples(self._columns(window))
        extras = {name: getattr(samples, name) for name in taken(self.estimator, samples.offers)}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            trace = self.estimator.run(samples.x, samples.y, stderr=True, **extras)
        for warning in caught:
            if warning.category not in self._warned:
                self._warned.add(warning.category)
                self._tell(f"Warning: {warning.message}")
        self.used += int(usable(samples).sum())
        return trace


def taken(estimator: Estimator, offers: frozenset[str]) -> frozenset[str]:
    """What the estimator gets of what the data offer; a noise variance wins over weights."""
    both = offers & estimator.accepts
    return both - {"weights"} if "noise_cov" in both else both
