"""The prediction-error criterion of y = (B/F)·u + (C/D)·e on a whole record, and its minimum.

θ is F's na coefficients, those of the other regressors, then C's nc and D's nd. For ARMAX, na is 0
and the measured lags are among those others.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rlslab.numerics.batch import least_squares
from rlslab.numerics.filters import (
    filtered,
    free_responses,
    is_stable,
    radius,
    shifted,
    stabilised,
)
from rlslab.numerics.gaps import after_gaps, bridged, stretches

# A pass that lowers the criterion by less than this share is the last.
CONVERGED = 1e-7
MOST_STARTING_PASSES = 8
# By the radius of the noise model's slowest pole.
_SLOW_NOISE, _DRIFTING_NOISE = 0.8, 0.98
# Noise draws least squares away from such poles.
_SLOW_POLES = ([0.9], [0.99], [0.95, 0.8], [0.99, 0.95])
_SLOW_DENOMINATORS = [np.poly(poles)[1:] for poles in _SLOW_POLES]
_NONE = np.empty(0)


class Continuity(NamedTuple):
    """How the rows hang together, which the regressors do not show."""

    starts: tuple[int, ...] = ()
    """The rows at which a later record begins."""
    integrates: bool = False
    """y holds the changes of the measured output."""


UNBROKEN = Continuity()


class Linearised(NamedTuple):
    """Rows that are missing are zero in `errors` and `gradient`."""

    errors: np.ndarray
    gradient: np.ndarray
    """Of the prediction by θ, less what the unknown start can explain."""
    output: np.ndarray
    """The model's own, free of noise."""


@dataclass(frozen=True)
class Criterion:
    """Σ λ^(T−t)·ε(t)², on rows x that start with na lags of −y.

    The model's output at the start, and after each long gap in the inputs, is unknown, and is
    fitted along with θ. Lags that are all 0 in the first row say that the plant starts at rest.
    """

    x: np.ndarray
    y: np.ndarray
    na: int
    nc: int = 0
    nd: int = 0
    lam: float = 1.0
    continuity: Continuity = UNBROKEN
    tries_slow_poles: bool = True
    """As starts, which the first two revisions did not."""
    converged: float = CONVERGED

    @property
    def sums_errors(self) -> bool:
        """Then it is the error of the output's level that counts, from a level that is fitted."""
        return self.continuity.integrates and self.nc + self.nd == 0

    def minimum(self, passes: int) -> np.ndarray:
        """θ after up to so many passes over the rows."""
        starting = min(passes // 2, 4 if self.tries_slow_poles else MOST_STARTING_PASSES)
        output_error = replace(self, nc=0, nd=0) if self.nc + self.nd else self
        theta = output_error._descend(output_error._start(starting), passes - starting)
        if not self.nc + self.nd:
            return theta

        def with_noise_model(plant: np.ndarray) -> np.ndarray:
            residuals = output_error.linearised(plant, with_gradient=False).errors
            d = stabilised(least_squares(-shifted(residuals, self.nd), residuals))
            return self._descend(np.concatenate([plant, np.zeros(self.nc), d]), passes)

        theta = with_noise_model(theta)
        if self._noise_radius(theta) < _SLOW_NOISE:
            return theta
        # The output-error start may have taken a drift for a slow pole. Changes hardly drift.
        changes = replace(output_error, x=np.diff(self.x, axis=0), y=np.diff(self.y))
        if changes.seen.sum() > 2 * len(theta):
            other = with_noise_model(output_error._levelled(changes._start(starting)))
            theta = min(theta, other, key=self._cost)
        return self._levelled(theta) if self._noise_radius(theta) > _DRIFTING_NOISE else theta

    @cached_property
    def seen(self) -> np.ndarray:
        """A mask of the rows that have an error."""
        lost = np.isnan(self.x[:, self.na :]).any(axis=1)
        is_bridged = lost & ~np.isnan(self._inputs).any(axis=1)
        return ~(np.isnan(self.y) | lost | after_gaps(is_bridged & (self.na > 0)))

    def linearised(self, theta: np.ndarray, with_gradient: bool = True) -> Linearised:
        n, rows = self.x.shape[1], len(self.y)
        c, d = theta[n : n + self.nc], theta[n + self.nc :]
        width = len(theta) * with_gradient
        found = Linearised(np.zeros(rows), np.zeros((rows, width), order="F"), np.zeros(rows))
        for part in self._stretches:
            seen, start = self.seen[part], self._unknown_start(theta[: self.na], part)
            output = filtered(self._inputs[part] @ theta[self.na : n], theta[: self.na])

            whitened = partial(self._whitened, seen=seen, c=c, d=d)
            y, white_start = self._outputs[part], whitened(start)
            output = output + start @ least_squares(white_start, whitened(y - output))
            found.output[part], found.errors[part] = output, whitened(y - output)
            if with_gradient:
                a, gradient = theta[: self.na], found.gradient[part]
                gradient[:, : self.na] = whitened(-shifted(filtered(output, a), self.na))
                gradient[:, self.na : n] = whitened(filtered(self._inputs[part], a))
                if self.nc + self.nd:
                    errors, misses = found.errors[part], (y - output) * seen
                    noise = np.hstack([shifted(errors, self.nc), -shifted(misses, self.nd)])
                    gradient[:, n:] = filtered(noise, c) * seen[:, None]
                gradient -= white_start @ least_squares(white_start, gradient)
        return found

    def _whitened(
        self, values: np.ndarray, seen: np.ndarray, c: np.ndarray = _NONE, d: np.ndarray = _NONE
    ) -> np.ndarray:
        """Through the inverse of the noise model, with 0 in the rows that are not `seen`."""
        if seen.all() and not self.sums_errors:
            return filtered(values, c, d)
        values = (filtered((values.T * seen).T, c, d).T * seen).T
        for run in stretches(seen) if self.sums_errors else ():
            sums = np.cumsum(values[run], axis=0)
            values[run] = sums - sums.mean(axis=0)
        return values

    @cached_property
    def _inputs(self) -> np.ndarray:
        return bridged(self.x[:, self.na :], fading=True, starts=self.continuity.starts)

    @cached_property
    def _outputs(self) -> np.ndarray:
        return np.nan_to_num(self.y)

    @cached_property
    def _stretches(self) -> list[slice]:
        return stretches(~np.isnan(self._inputs).any(axis=1))

    @cached_property
    def _root_weights(self) -> np.ndarray:
        return np.maximum(np.sqrt(self.lam) ** np.arange(len(self.y))[::-1], 1e-100)

    def _unknown_start(self, a: np.ndarray, part: slice) -> np.ndarray:
        is_first = part.start == 0 or part.start - 1 in self.continuity.starts
        is_at_rest = is_first and not self.x[part.start, : self.na].any()
        return free_responses(a[: 0 if is_at_rest else None], part.stop - part.start)

    def _noise_radius(self, theta: np.ndarray) -> float:
        return radius(theta[len(theta) - self.nd :])

    def _levelled(self, theta: np.ndarray) -> np.ndarray:
        """With the constant that leaves the simulation no mean error.

        Where the noise drifts, the criterion hardly depends on it, and would fit the first row.
        """
        if self._constant is None:
            return theta
        misses = (self._outputs - self.linearised(theta, with_gradient=False).output)[self.seen]
        miss = np.average(misses, weights=self._root_weights[self.seen] ** 2)
        value, levelled = self._inputs[self.seen][0, self._constant - self.na], theta.copy()
        levelled[self._constant] += miss * (1 + theta[: self.na].sum()) / value
        return levelled

    def _cost(self, theta: np.ndarray) -> float:
        polynomials = theta[: self.na], theta[self.x.shape[1] :][: self.nc]
        if not (np.isfinite(theta).all() and all(map(is_stable, polynomials))):
            return np.inf
        errors = self.linearised(theta, with_gradient=False).errors * self._root_weights
        return float(errors @ errors)

    def _least_squares(self, a: np.ndarray | None = None) -> np.ndarray:
        """θ of the equation with measured lags, after both sides have been through 1/A."""
        rows = np.column_stack([self.x, self.y])
        complete = ~np.isnan(rows).any(axis=1)
        rows[~complete] = 0.0
        if a is not None:
            start = self._unknown_start(a, slice(0, len(rows)))
            rows = np.hstack([start, filtered(rows, a)])
        rows *= (self._root_weights * complete)[:, None]
        return least_squares(rows[:, :-1], rows[:, -1])[-self.x.shape[1] :]

    def _with_best_inputs(self, a: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost and θ with these a's. The output is linear in the rest."""
        parts = []
        for part in self._stretches:
            seen, weights = self.seen[part], self._root_weights[part, None]
            start = self._whitened(self._unknown_start(a, part), seen) * weights
            rows = np.column_stack([filtered(self._inputs[part], a), self._outputs[part]])
            rows = self._whitened(rows, seen) * weights
            parts.append(rows - start @ least_squares(start, rows))
        rows = np.vstack(parts)
        b = least_squares(rows[:, :-1], rows[:, -1])
        errors = rows[:, -1] - rows[:, :-1] @ b
        return float(errors @ errors) if is_stable(a) else np.inf, np.append(a, b)

    def _start(self, passes: int) -> np.ndarray:
        """The best of least squares and Steiglitz and McBride's iterations from it."""
        poles = [stabilised(self._least_squares()[: self.na])]
        for _ in range(passes if self.na else 0):
            poles.append(stabilised(self._least_squares(poles[-1])[: self.na]))
            if abs(poles[-1] - poles[-2]).max() <= 1e-4:
                break
        tried = [poles[i] for i in sorted({0, len(poles) // 2, len(poles) - 1})]
        if self.tries_slow_poles and self.na:
            slow = (own for own in _SLOW_DENOMINATORS if len(own) == min(self.na, 2))
            tried += [np.append(own, np.zeros(self.na - len(own))) for own in slow]
        return min(map(self._with_best_inputs, tried), key=lambda found: found[0])[1]

    def _descend(self, theta: np.ndarray, passes: int) -> np.ndarray:
        """Gauss–Newton steps, damped as Levenberg and Marquardt do until they help."""
        cost, damping = self._cost(theta), 0.0
        for _ in range(passes):
            errors, gradient, _ = self.linearised(theta)
            rows = np.column_stack([gradient, errors]) * self._root_weights[:, None]
            factor = np.asarray(np.linalg.qr(rows, mode="r"))[: len(theta)]
            # Beside a constant the other columns are centred, so that offsets change no step.
            scale = self._centring(factor[:, :-1])
            left, values, right = np.linalg.svd(factor[:, :-1] @ scale, full_matrices=False)
            along, before = left.T @ factor[:, -1], cost
            while cost >= before and damping < 1e4 and values[0] > 0:
                shrunk = values / (values**2 + damping + (1e-12 * values[0]) ** 2)
                trial = theta + scale @ (right.T @ (shrunk * along))
                if (trial_cost := self._cost(trial)) < cost:
                    theta, cost, damping = trial, trial_cost, damping / 30
                else:
                    damping = max(10 * damping, values[-1] ** 2, 1e-16)
            if before - cost <= self.converged * before:
                break
        return theta

    @cached_property
    def _constant(self) -> int | None:
        inputs = self._inputs[self.seen]
        found = np.flatnonzero((inputs == inputs[:1]).all(axis=0) & inputs.any(axis=0))
        return self.na + int(found[-1]) if len(found) else None

    def _centring(self, columns: np.ndarray) -> np.ndarray:
        """A matrix that makes the columns orthogonal to a constant's, and of unit length."""
        matrix = np.eye(columns.shape[1])
        if self._constant is not None and (own := columns[:, self._constant]).any():
            matrix[self._constant] -= own @ columns / (own @ own)
            matrix[self._constant, self._constant] = 1.0
        norms = np.linalg.norm(columns @ matrix, axis=0)
        return matrix / np.where(norms > 0, norms, 1.0)
