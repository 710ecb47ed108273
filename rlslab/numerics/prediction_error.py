"""The prediction-error criterion of y = (B/F)·u + (C/D)·e on a whole record, and its minimum.

θ is F's na coefficients, those of the other regressors, then C's nc and D's nd. For ARMAX, na is 0
and the measured lags are among those others.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rlslab.numerics.batch import least_squares
from rlslab.numerics.filters import filtered, free_responses, radius, shifted, stabilised
from rlslab.numerics.gaps import after_gaps, bridged, stretches

# A pass that lowers the criterion by less than this share is the last.
CONVERGED = 1e-7
MOST_STARTING_PASSES = 8
# By the radius of the noise model's slowest pole.
_SLOW_NOISE, _DRIFTING_NOISE = 0.8, 0.98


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

    def minimum(self, passes: int) -> np.ndarray:
        """θ after up to so many passes over the rows."""
        starting = min(passes // 2, MOST_STARTING_PASSES)
        output_error = Criterion(self.x, self.y, self.na, lam=self.lam)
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
        changes = Criterion(np.diff(self.x, axis=0), np.diff(self.y), self.na, lam=self.lam)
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

            def whitened(values: np.ndarray, seen: np.ndarray = seen) -> np.ndarray:
                return (filtered((values.T * seen).T, c, d).T * seen).T

            y, white_start = self._outputs[part], whitened(start)
            output = output + start @ least_squares(white_start, whitened(y - output))
            found.output[part], found.errors[part] = output, whitened(y - output)
            if with_gradient:
                plant = np.hstack([-shifted(output, self.na), self._inputs[part]])
                noise = [
                    shifted(found.errors[part], self.nc),
                    -shifted((y - output) * seen, self.nd),
                ]
                plant = whitened(filtered(plant, theta[: self.na]))
                gradient = np.hstack([plant, filtered(np.hstack(noise), c) * seen[:, None]])
                found.gradient[part] = gradient - white_start @ least_squares(white_start, gradient)
        return found

    @cached_property
    def _inputs(self) -> np.ndarray:
        return bridged(self.x[:, self.na :], fading=True)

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
        is_at_rest = part.start == 0 and not self.x[0, : self.na].any()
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
        if not (np.isfinite(theta).all() and max(map(radius, polynomials)) < 1):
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

    def _with_best_inputs(self, a: np.ndarray) -> np.ndarray:
        """θ with these a's. The output is linear in the rest."""
        parts = []
        for part in self._stretches:
            weights = (self._root_weights * self.seen)[part, None]
            start = self._unknown_start(a, part) * weights
            rows = np.column_stack([filtered(self._inputs[part], a), self._outputs[part]]) * weights
            parts.append(rows - start @ least_squares(start, rows))
        rows = np.vstack(parts)
        return np.append(a, least_squares(rows[:, :-1], rows[:, -1]))

    def _start(self, passes: int) -> np.ndarray:
        """The best of least squares and Steiglitz and McBride's iterations from it."""
        poles = [stabilised(self._least_squares()[: self.na])]
        for _ in range(passes if self.na else 0):
            poles.append(stabilised(self._least_squares(poles[-1])[: self.na]))
            if np.allclose(poles[-1], poles[-2], rtol=0, atol=1e-4):
                break
        tried = {0, len(poles) // 2, len(poles) - 1}
        return min((self._with_best_inputs(poles[i]) for i in sorted(tried)), key=self._cost)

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
            if before - cost <= CONVERGED * before:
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
