"""Prediction intervals: the errors that an estimator keeps for them, and their centres."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.inputs.rows import Rows, Shape
from rlslab.kernels.arguments import Outputs
from rlslab.kernels.intervals import SCALE_ROWS, SCORE_ROWS, Rule, half_widths
from rlslab.runtime.backends.base import Backend, Wanted

KEPT_ERRORS = SCALE_ROWS + SCORE_ROWS

# Even an exact fit misses by rounding error.
_NARROWEST = 64 * np.finfo(float).eps


def checked_level(value: Any, name: str) -> float:
    if not (isinstance(value, float | np.floating) and 0 < value < 1):
        raise InputError(
            f"{name} is {value!r}. Give the share of measurements that the intervals should hold: "
            "a number above 0 and below 1, such as 0.95."
        )
    return float(value)


def rule_for(level: Any, name: str, revision: int) -> Rule:
    return (Rule.guarded if revision > 2 else Rule)(checked_level(level, name))


def refuse_without_intervals(shape: Shape, is_complex: bool = False) -> None:
    if shape.is_complex or is_complex:
        raise InputError(
            "A prediction interval needs real data, and these are complex. Leave interval out, "
            "or fit the real and imaginary parts as two real series."
        )
    if shape.block is not None:
        raise InputError(
            "A prediction interval needs scalar measurements, and these are blocks. Leave "
            "interval out, or give each component as a row of its own."
        )


class RecentErrors:
    """The last innovations of real scalar measurements, which are all that an interval needs."""

    def __init__(self, errors: np.ndarray | None = None) -> None:
        self._earlier = np.empty(0) if errors is None else _last_present(errors)
        self.latest: deque[float] = deque(maxlen=KEPT_ERRORS)
        """Errors that come one at a time, and are not NaN, are appended here."""

    def values(self) -> np.ndarray:
        return np.append(self._earlier, self.latest)[-KEPT_ERRORS:]

    def followed_by(self, errors: np.ndarray) -> "RecentErrors":
        return RecentErrors(np.append(self.values(), _last_present(errors)))

    def export(self) -> np.ndarray:
        """Always of one length, with NaN for the errors that are still to come."""
        return np.append(np.full(KEPT_ERRORS, np.nan), self.values())[-KEPT_ERRORS:]

    def next_interval(self, predictions: Any, rule: Rule) -> tuple[Any, Any]:
        return _around(predictions, half_widths(abs(self.values()), rule)[-1])

    def intervals(
        self, start: Backend, rows: Rows, out: Outputs, has_memory: bool, rule: Rule
    ) -> np.ndarray:
        """(T, 2): the low and high ends for rows that follow. `out` came of feeding `start`."""
        predictions = _predictions_along(start, rows, out, has_memory)
        return np.transpose(self.around(predictions, out.innovation[0, :, 0], rule))

    def around(
        self, predictions: np.ndarray, errors: np.ndarray, rule: Rule
    ) -> tuple[np.ndarray, np.ndarray]:
        """`low, high` for consecutive predictions, each from the errors before its own."""
        earlier, seen = self.values(), ~np.isnan(errors)
        widths = half_widths(abs(np.append(earlier, errors[seen])), rule)
        return _around(predictions, widths[len(earlier) + np.cumsum(seen) - seen])


def _around(centre: Any, half_width: Any) -> tuple[Any, Any]:
    half_width = np.maximum(half_width, _NARROWEST * abs(centre))
    return centre - half_width, centre + half_width


def _last_present(errors: np.ndarray) -> np.ndarray:
    tail = errors[-4 * KEPT_ERRORS :]
    present = tail[~np.isnan(tail)]
    return (present if len(present) >= KEPT_ERRORS else errors[~np.isnan(errors)])[-KEPT_ERRORS:]


def interval_scores(y: np.ndarray, low: np.ndarray, high: np.ndarray) -> dict[str, float]:
    """The share of y within its interval, and their mean width, over those that are finite."""
    scored = np.isfinite(low) & ~np.isnan(y)
    if not scored.any():
        return dict.fromkeys(("interval_coverage", "interval_width"), np.nan)
    y, low, high = y[scored], low[scored], high[scored]
    return {
        "interval_coverage": float(((low <= y) & (y <= high)).mean()),
        "interval_width": float((high - low).mean()),
    }


def linear_predictions(x: np.ndarray, theta: np.ndarray) -> Any:
    # BLAS would round a row on its own differently from the same row among others.
    return np.multiply(x, theta[..., : x.shape[-1]], order="C").sum(axis=-1)


def next_predictions(backend: Backend, x: np.ndarray, has_memory: bool) -> Any:
    """What the backend would predict for each row of x, were that row to come next."""
    if not has_memory or not x.size:
        return linear_predictions(x, backend.predicting_theta()[0])
    # The innovation of y = 0 is minus the prediction, whatever that is made of.
    table = np.ascontiguousarray(x.reshape(1, -1, 1, x.shape[-1]))
    rows = Rows(table, np.zeros(table.shape[:-1]))
    if backend.clock:
        rows = replace(rows, times=backend.clock.standing_still(rows.steps))
    out = Wanted().blank(rows, backend.parameters)
    backend.feed_copies(rows, np.arange(rows.steps + 1), Wanted(), out)
    return -out.innovation.reshape(x.shape[:-1])[()]


def _predictions_along(start: Backend, rows: Rows, out: Outputs, has_memory: bool) -> np.ndarray:
    """The prediction before each row, also where y is missing."""
    x = rows.x[0, :, 0]
    if has_memory:
        predictions = (rows.y - out.innovation)[0, :, 0]
        backend, done = start.copy(), 0
        for t in np.flatnonzero(np.isnan(predictions) & ~np.isnan(x).any(axis=1)).tolist():
            backend.feed(rows.during(slice(done, t)), Wanted(every=t + 1))
            if not backend.running[0]:
                break
            predictions[t], done = next_predictions(backend, x[t], has_memory), t
        return predictions
    if out.theta.shape[1] < rows.steps:
        again = start.copy()
        again.expect(rows.steps, rows.shape, rows.offers)
        out = again.feed(rows, Wanted())
    return linear_predictions(x, np.concatenate([start.predicting_theta(), out.theta[0, :-1]]))
