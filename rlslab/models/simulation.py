"""A model's output from its inputs alone, and how well an output fits."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rlslab.kernels.simulation import free_run
from rlslab.models.columns import Ranges
from rlslab.models.structure import Columns, Structure
from rlslab.numerics.batch import least_squares
from rlslab.numerics.filters import free_responses, radius, shifted
from rlslab.numerics.gaps import bridged

GUARD_MARGIN = 0.1
"""A nonlinear model's lags may leave the fitted range by this share of it, and no further."""
# A start that moves the output by this many times its own error is amplifying noise.
_AMPLIFIED = 3.0


class Simulated(NamedTuple):
    output: np.ndarray
    guarded: np.ndarray
    """A mask of the rows in which a lag was held at the edge of the fitted range."""

    def during(self, rows: slice) -> "Simulated":
        return Simulated(self.output[rows], self.guarded[rows])


@dataclass(frozen=True)
class Simulator:
    """Works on a structure's regressors, and so in its centred units."""

    structure: Structure
    ranges: Ranges
    bridges_gaps: bool = True

    def run(self, x: np.ndarray, theta: np.ndarray) -> Simulated:
        """From the first row's measured lags. θ is (n,), or (T, n) for a model that drifts."""
        terms = self.structure.terms
        if self.bridges_gaps and self._has_gaps(x):
            x = np.where(terms.is_past_output, x, bridged(x))
        factors = np.full((len(terms), self.structure.lag_degree), -1, np.int64)
        delays = np.zeros(len(terms), np.int64)
        for i, term in enumerate(terms):
            places = [terms.places[lag] for lag in term.factors] or [i]
            factors[i, : len(places)] = places
            delays[i] = term.factors[0].delay if terms.is_past_output[i] else 0
        output, guarded = np.empty(len(x)), np.zeros(len(x), np.int64)
        theta = np.ascontiguousarray(np.atleast_2d(theta)[:, : len(terms)], float)
        x = np.ascontiguousarray(x, float)
        free_run(x, theta, delays, factors, self._limits, np.empty(len(terms)), output, guarded)
        return Simulated(output, guarded.astype(bool))

    def _has_gaps(self, x: np.ndarray) -> bool:
        return bool(np.isnan(x).any(axis=0)[~self.structure.terms.is_past_output].any())

    def _held_within(self, column: str) -> tuple[float, float]:
        """Only powers need their lags to be held."""
        if self.structure.is_linear or column not in self.ranges:
            return -np.inf, np.inf
        low, high = np.subtract(self.ranges[column], self.structure.offsets.get(column, 0.0))
        return low - GUARD_MARGIN * (high - low), high + GUARD_MARGIN * (high - low)

    @property
    def _limits(self) -> np.ndarray:
        """(terms, 2)."""
        limits = np.tile([-np.inf, np.inf], (self.structure.size, 1))
        for lag, place in self.structure.terms.places.items():
            limits[place] = self._held_within(lag.column)
        return limits

    def outside_range(self, columns: Columns) -> str | None:
        """A warning if a nonlinear model is asked about values unlike those that it has seen."""
        for name in self.ranges:
            low, high = self._held_within(name)
            values = columns[name].real - self.structure.offsets.get(name, 0.0)
            if ((values < low) | (values > high)).any():
                return f"{self.fitted_ranges}, and '{name}' leaves that range in these rows."
        return None

    def cautions(self, simulated: Simulated, theta: np.ndarray) -> list[str]:
        """What a user must know before trusting this output."""
        output, guarded = simulated
        found = [self.guard_warning(simulated)] if guarded.any() else []
        if self.structure.is_linear and radius(self.structure.terms.denominator(theta)) > 1:
            found.append("The model is unstable, so its simulation grows without bound.")
        elif lacking := int(np.isnan(output).sum()):
            found.append(
                f"{lacking:,} of {len(output):,} rows are not simulated, since an input is "
                "missing there, or the output that would fill the lags."
            )
        return found

    def guard_warning(self, simulated: Simulated) -> str:
        return (
            f"The simulation left the fitted range in {simulated.guarded.sum():,} of "
            f"{len(simulated.guarded):,} rows, where its lags were held at the edge. "
            f"{self.fitted_ranges}. Record data that cover the wider range, or use a linear model."
        )

    @property
    def fitted_ranges(self) -> str:
        spans = (f"'{k}' from {low:.4g} to {high:.4g}" for k, (low, high) in self.ranges.items())
        return f"The model was fitted on {' and '.join(spans)}"

    def suited_to(self, x: np.ndarray, y: np.ndarray, theta: np.ndarray) -> "Simulator":
        """After a gap in a fast input, the measured lags are a better guide than holding it."""
        if not self._has_gaps(x):
            return self
        both = self, replace(self, bridges_gaps=False)
        errors = [scores(y, one.settled(x, y, theta).output)[0] for one in both]
        return both[errors[1] < errors[0]]

    def settled(self, x: np.ndarray, y: np.ndarray, theta: np.ndarray) -> Simulated:
        """`run` over all of x, from the start that best fits y, which covers the first rows."""
        output, guarded = self.run(x, theta)
        terms, running = self.structure.terms, ~np.isnan(output)
        a = terms.denominator(theta)
        if not (self.structure.is_linear and running.any() and radius(a) < 1):
            return Simulated(output, guarded)
        first = int(running.argmax())
        if x[first, terms.is_past_output].any():
            end = first + int(np.append(running[first:], False).argmin())
            responses, errors = free_responses(a, end - first), (y - output[: len(y)])[first:end]
            seen = np.flatnonzero(~np.isnan(errors))
            output[first:end] += responses @ least_squares(responses[seen], errors[seen])
        return Simulated(output, guarded)

    def noise_free(self, x: np.ndarray, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The regressors, with the simulated output's lags in place of the measured ones."""
        order, free = self.structure.na, x.copy()
        lags = shifted(self.settled(x, y, theta).output, order)
        free[order:, self.structure.terms.is_past_output] = -lags[order:]
        return free

    def across(self, x: np.ndarray, y: np.ndarray, theta: np.ndarray) -> list[Simulated]:
        """The fitted rows, which y covers, and the rows after them, each from its measured lags.

        A slow model can turn the noise in those lags into a large transient. Where it does, the
        `settled` run takes its place. Either way the later rows' outputs play no part.
        """
        settled, lags = self.settled(x, y, theta), max(self.structure.na, 1)
        errors = np.nan_to_num(abs(y - settled.output[: len(y)]), nan=0.0)
        typical = 1.5 * np.median(errors[errors > 0]) if errors.any() else 0.0
        parts = []
        for rows in (slice(len(y)), slice(len(y), None)):
            own, other = self.run(x[rows], theta), settled.during(rows)
            moved = np.nan_to_num(abs(own.output - other.output), nan=0.0)
            cause = errors[-lags:] if rows.start else moved[:lags]
            is_amplified = moved.max(initial=0.0) > _AMPLIFIED * max(typical, *cause)
            parts.append(other if is_amplified and np.isfinite(other.output).any() else own)
        return parts


def scores(measured: np.ndarray, modelled: np.ndarray) -> tuple[float, float]:
    """The root mean square error, and MATLAB's fit: 100·(1 − that/the output's deviation)."""
    present = ~np.isnan(measured) & ~np.isnan(modelled)
    if not present.any():
        return np.nan, np.nan
    with np.errstate(all="ignore"):
        error = np.sqrt((abs(measured - modelled)[present] ** 2).mean())
        return float(error), float(100 * (1 - error / measured[present].std()))
