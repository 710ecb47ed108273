"""The first trial, row by row: what diagnostics and advice are drawn from."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rlslab.analysis import residuals
from rlslab.errors import InputError
from rlslab.inputs.rows import Rows
from rlslab.kernels.arguments import Outputs
from rlslab.numerics.batch import fits_exactly
from rlslab.result import Result
from rlslab.result_types import Autocorrelation, Cusum
from rlslab.runtime.backends.base import Backend
from rlslab.runtime.trace import standardised


@dataclass
class FirstTrial:
    """Collects the first `limit` steps, and the estimator's last state."""

    limit: int
    keeps_path: bool = False
    """Keep the estimate after every step too, as the series `theta`."""
    steps: int = 0
    theta: np.ndarray = field(default_factory=lambda: np.empty(0))
    """The estimate after the last collected step."""
    P: np.ndarray | None = None
    stderr: np.ndarray | None = None
    drift: np.ndarray | None = None
    _pieces: dict[str, list[np.ndarray]] = field(default_factory=dict)

    def add(self, rows: Rows, out: Outputs, valid: int) -> None:
        """Take a chunk, of which the first trial got through `valid` rows."""
        count = min(valid, self.limit - self.steps)
        if count <= 0:
            return
        series = {"x": rows.x, "y": rows.y, "z": rows.instruments}
        series |= {"innovation": out.innovation, "variance": out.variance}
        series["theta"] = out.theta if self.keeps_path else None
        for name, values in series.items():
            if values is not None:
                self._pieces.setdefault(name, []).append(values[0, :count].copy())
        self.steps += count
        self.theta = out.theta[0, count - 1].copy()

    def close(self, backend: Backend) -> None:
        if backend.running[0]:
            self.P, self.stderr, self.drift = (
                a if a is None else a[0]
                for a in (backend.covariance(), backend.stderr(), backend.drift())
            )
            self.theta = backend.theta()[0] if self.steps == backend.steps else self.theta

    def series(self, name: str) -> np.ndarray:
        """`x`, `y`, `z`, `innovation` or `variance`, with the axes (time, component, …)."""
        pieces = self._pieces[name]
        pieces[:] = pieces if len(pieces) == 1 else [np.concatenate(pieces)]
        return pieces[0]

    def complete(self, name: str) -> np.ndarray | None:
        """The same with one row for each measurement that was not missing."""
        if name not in self._pieces:
            return None
        return self.series(name)[~np.isnan(self.series("innovation"))]

    @cached_property
    def is_noisy(self) -> bool:
        """False for a perfect fit, whose residuals are rounding error or the prior's bias."""
        late = self.series("innovation")[self.steps // 2 :]
        y = self.series("y")[self.steps // 2 :][~np.isnan(late)]
        error = np.sqrt((abs(late[~np.isnan(late)]) ** 2).mean()) if len(y) else 0.0
        return bool(len(y) and max(1e-5 * y.std(), 1e-12 * abs(y).max()) < error < 1e150)

    @cached_property
    def is_exact(self) -> bool:
        """Does one θ fit every row to rounding error? Innovations then hold only a prior's bias."""
        x, y = self.complete("x"), self.complete("y")
        return x is not None and y is not None and not self.is_noisy and fits_exactly(x, y)

    @cached_property
    def whiteness(self) -> residuals.Whiteness | None:
        """Of the innovations after the start-up, standardised where their variance is known."""
        if self.is_exact:
            return None
        innovation, variance = self.series("innovation"), self.series("variance")
        known = innovation if np.isnan(variance).all() else standardised(innovation, variance)
        try:
            return residuals.whiteness(known[max(self.steps // 10, 2 * len(self.theta)) :])
        except InputError:
            return None

    def add_diagnostics(self, result: Result) -> None:
        if self.drift is not None:
            result.facts["drift"] = self.drift.tolist()
        if cusum := self._cusum():
            result.diagnostics |= cusum.thinned().by_key()
        if test := self.whiteness:
            count = np.count_nonzero(~np.isnan(self.series("innovation")[self.steps // 10 :]))
            band = np.full(test.lags, 1.96 / np.sqrt(count))
            result.diagnostics |= Autocorrelation(test.autocorrelation, band).by_key()
            result.facts["whiteness"] = {
                "statistic": test.statistic,
                "p_value": test.p_value,
                "lags": test.lags,
            }

    def _cusum(self) -> Cusum | None:
        w = standardised(self.series("innovation"), self.series("variance"))
        if w.shape[1] > 1 or self.is_exact:
            return None
        # The first n rows only fit the parameters, whatever the prior.
        w[np.flatnonzero(~np.isnan(self.series("innovation")))[: len(self.theta)]] = np.nan
        try:
            plain, squares = residuals.cusum(w[:, 0]), residuals.cusum_squares(w[:, 0])
        except InputError:
            return None
        return Cusum(
            step=plain.rows + 1,
            recursive_residual=w[plain.rows, 0],
            values=plain.statistic,
            band=plain.high,
            squares=squares.statistic,
            squares_low=squares.low,
            squares_high=squares.high,
        )
