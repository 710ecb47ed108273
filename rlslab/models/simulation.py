"""A model's output from its inputs alone, and how well an output fits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from rlslab.kernels.simulation import free_run
from rlslab.models.columns import Ranges
from rlslab.models.dynamics import MOST_POLES, dynamics_of
from rlslab.models.feedback import Feedback, at_middle
from rlslab.models.structure import Columns, Structure
from rlslab.numerics.batch import least_squares
from rlslab.numerics.filters import filtered, radius, responses_to_lags, shifted
from rlslab.numerics.gaps import after_gaps, bridged, stretches

GUARD_MARGIN = 0.1
"""The factors of a product may leave the fitted range by this share of it, and no further."""
STARTING_SHARE, MOST_STARTING_ROWS = 0.05, 50
"""Of a stretch whose outputs are held out, these first rows only serve to start it."""
# A pole at 1 comes out of a polynomial with this much rounding.
_UNIT_CIRCLE = 1 + 1e-9


class Course(NamedTuple):
    """What a simulation works on: a row for each of a table's, with x NaN while the lags fill."""

    x: np.ndarray
    """The regressors of the structure `in_levels`."""
    y: np.ndarray
    starts: Sequence[int] = ()
    columns: Columns = MappingProxyType({})
    """What x was made of, for the entries that are fed back."""

    @classmethod
    def of(cls, structure: Structure, columns: Columns, starts: Sequence[int] = ()) -> "Course":
        columns = structure.in_levels.entries.added_to(columns, starts)
        x = structure.in_levels.samples(columns, starts).x
        y = columns[structure.y] - structure.offsets.get(structure.y, 0.0)
        filling = np.full((len(y) - len(x), x.shape[1]), np.nan)
        y = np.where(structure.weightless(columns), np.nan, y)
        return cls(np.concatenate([filling, x]), y, starts, columns)

    def before(self, row: int) -> "Course":
        columns = {name: values[:row] for name, values in self.columns.items()}
        return Course(self.x[:row], self.y[:row], self.starts, columns)


class Simulated(NamedTuple):
    output: np.ndarray
    guarded: np.ndarray
    """A mask of the rows in which a factor was held at the edge of the fitted range."""
    used: np.ndarray
    """A mask of the rows whose measured output has served to fit a start."""

    def during(self, rows: slice) -> "Simulated":
        return Simulated(*(series[rows] for series in self))


class Stretch(NamedTuple):
    """Rows without a long gap in the inputs, after the `order` rows that hold their start."""

    rows: slice
    x: np.ndarray
    """Of the rows after the start, with short gaps bridged."""
    level: float
    """Where the output stands at the start, roughly; NaN if nothing tells."""


@dataclass(frozen=True)
class Simulator:
    """Works on the regressors of a structure `in_levels`, and so in its centred units."""

    structure: Structure
    theta: np.ndarray
    """(n,), or for `from_lags` (T, n) too."""
    ranges: Ranges
    start_root: np.ndarray | None = None
    """R of the prior for a start: RᵀR is the covariance of the output's lags around its measured
    level, over the variance of the simulation's error. By default the prior is flat."""
    holds_all_lags: bool = False
    """As models of the first two revisions do, and not only the factors of products."""

    @classmethod
    def of(
        cls, structure: Structure, theta: np.ndarray, ranges: Ranges, root: np.ndarray | None = None
    ) -> "Simulator":
        return cls(structure.in_levels, structure.theta_in_levels(theta), ranges, root)

    def free(self, course: Course, known: int) -> Simulated:
        """With every term that uses past outputs fed back."""
        return self.looped(course, known) if self.structure.fed_entries else self.run(course, known)

    def continued(self, columns: Columns, first: int, disturbances: np.ndarray) -> np.ndarray:
        """(paths, rows − first): the output of one record from row `first` on, in its own units.

        Each path has its `disturbances` added to the equation.
        """
        course, (paths, steps) = Course.of(self.structure, columns), disturbances.shape
        loop = Feedback(self.structure, course.columns, steps, paths)
        return loop.run(course.x[first:], self.theta, disturbances, self._limits)

    def looped(self, course: Course, known: int, begin: int = 0) -> Simulated:
        """Row by row from `begin` on, each stretch from the measured outputs before it."""
        structure, rows = self.structure, len(course.y)
        found = Simulated(np.full(rows, np.nan), np.zeros(rows, bool), np.zeros(rows, bool))
        offset, ends = structure.offsets.get(structure.y, 0.0), [0, *course.starts, rows]
        x = bridged(np.where(structure.is_fed_back, 0.0, course.x), starts=course.starts)
        held = {
            name: bridged(course.columns[name][:, None], starts=course.starts)[:, 0]
            for name in structure.inputs
        }
        can_run = ~np.isnan(x).any(axis=1) & (np.arange(rows) >= begin)
        for values in held.values():
            can_run &= np.convolve(np.isnan(values), np.ones(structure.lags + 1))[:rows] == 0
        for start, end in pairwise(np.minimum(ends, rows).tolist()):
            can_run[start : start + structure.lags] = False
            for own in stretches(can_run[start:end]):
                first, stop = start + own.start, start + own.stop
                columns = {name: values[start:stop] for name, values in held.items()}
                measured = course.y[start : self._limit(first, stop, known)]
                before = self._outputs_before(own.start, measured, x[first])
                if np.isnan(before[-1]):
                    continue
                columns[structure.y] = np.pad(before, (0, stop - first)) + offset
                own_rows = slice(first - begin, stop - begin) if self.theta.ndim > 1 else ...
                output, guarded = self._fed_back(columns, x[first:stop], self.theta[own_rows])
                found.output[first:stop] = np.where(np.isnan(output), np.inf, output)
                found.guarded[first:stop] = guarded
        return found

    def run(self, course: Course, known: int) -> Simulated:
        """Each stretch from the start that best fits its outputs among the first `known` rows.

        Entries that use past outputs are taken as logged, as an estimator takes them.
        """
        rows, order = len(course.y), self.structure.na
        found = Simulated(np.full(rows, np.nan), np.zeros(rows, bool), np.zeros(rows, bool))
        for stretch in self.stretches(course, known):
            first, end = stretch.rows.start + order, stretch.rows.stop
            limit = self._limit(first, end, known) if order else first
            lags = self._start(stretch, course.y[stretch.rows.start : limit])
            output, guarded, _ = self.from_state(stretch.x, lags)
            found.output[first:end], found.guarded[first:end] = output, guarded
            found.used[first:limit] = True
        return found

    def scored(self, course: Course, known: int) -> Simulated:
        """`free`, with NaN in the rows that are no test of the model."""
        found = self.free(course, known)
        found.output[known:][found.used[known:]] = found.output[self.unknowable(course)] = np.nan
        return found

    def stretches(self, course: Course, known: int) -> Iterator[Stretch]:
        """Those that can be started."""
        x, order = bridged(self._driving(course), starts=course.starts), self.structure.na
        has_inputs = ~np.isnan(x).any(axis=1)
        for start in (0, *course.starts):
            has_inputs[start : start + order] = False
        for rows in stretches(has_inputs):
            earliest = max(rows.start - self.structure.lags, 0)
            before = course.y[earliest : rows.start][::-1]
            limit = self._limit(rows.start, rows.stop, known)
            given = np.append(before, course.y[rows.start : limit])
            given = given[~np.isnan(given)]
            level = given[0] if len(given) else self._steady_level(x[rows.start])
            if not (order and math.isnan(level)):
                yield Stretch(slice(rows.start - order, rows.stop), x[rows], level)

    def unknowable(self, course: Course) -> np.ndarray:
        """A mask of the rows that a lost input may still move. They score the log, not a model."""
        x = np.where(self.structure.is_fed_back, 0.0, course.x)
        is_lost = np.isnan(x).any(axis=1)
        is_held = is_lost & ~np.isnan(bridged(x, starts=course.starts)).any(axis=1)
        remembers = self.structure.is_fed_back.any()
        return after_gaps(is_held) if remembers and is_held.any() else is_held

    def responses(self, rows: int) -> np.ndarray:
        """(order + rows, order): how the start and the later outputs move with the prior's axes."""
        return np.vstack([self._root.T[::-1], responses_to_lags(self._a, self._root.T, rows)])

    def from_state(self, x: np.ndarray, lags: np.ndarray) -> Simulated:
        """On rows without a gap, from these past outputs, the newest first."""
        x, order = x.copy(), len(lags)
        x[:, :order] = np.nan
        for row in range(min(order, len(x))):
            x[row, row:order] = -lags[: order - row]
        output, guarded, used = self.from_lags(x)
        return Simulated(np.where(np.isnan(output), np.inf, output), guarded, used)

    def from_lags(self, x: np.ndarray) -> Simulated:
        """From the measured lags in the first row, and in the first after a missing input."""
        columns, theta, delays, factors, limits = self._tables
        output, guarded = np.empty(len(x)), np.zeros(len(x), np.int64)
        x = np.ascontiguousarray(x[:, columns] if len(columns) > x.shape[1] else x, float)
        free_run(x, theta, delays, factors, limits, np.empty(len(columns)), output, guarded)
        return Simulated(output, guarded.astype(bool), np.zeros(len(x), bool))

    def start_root_on(self, course: Course) -> np.ndarray | None:
        """The prior that these rows give; None if their simulation is exact or diverges."""
        if not self.structure.na:
            return None
        order, output = self.structure.na, self.run(course, len(course.y)).output
        lags, error = shifted(output, order)[order:], scores(course.y, output)[0]
        lags = lags[np.isfinite(lags).all(axis=1)]
        spread = lags[:, 0].std() if len(lags) > order and error < 1e100 else 0.0
        if not 1e-6 * spread < error < 1e3 * spread:
            return None
        changes = (lags - lags[:, :1]) / math.sqrt(len(lags))
        rows = np.vstack([changes, np.full(order, spread), 1e-9 * spread * np.eye(order)])
        return np.asarray(np.linalg.qr(rows, mode="r")) / error

    def outside_range(self, columns: Columns) -> str | None:
        """A warning if a nonlinear model is asked about values unlike those that it has seen."""
        for name in self.ranges:
            low, high = self._held_within(name)
            values = columns[name].real - self.structure.offsets.get(name, 0.0)
            if ((values < low) | (values > high)).any():
                return f"{self._fitted_ranges}, and '{name}' leaves that range in these rows."
        return None

    def cautions(self, simulated: Simulated, filling: int) -> list[str]:
        """What a user must know before trusting this output, whose lags fill in so many rows."""
        found = [self.guard_warning(simulated)] if simulated.guarded.any() else []
        if self._is_unstable:
            found.append("The model is unstable, so its simulation grows without bound.")
        elif self.structure.fed_entries and np.isinf(simulated.output).any():
            entries = ", ".join(f"'{entry}'" for entry in self.structure.fed_entries)
            found.append(
                f"The simulation is infinite from row {np.isinf(simulated.output).argmax() + 1} "
                f"on, where its output has run away or left the domain of {entries}."
            )
        elif (lacking := int(np.isnan(simulated.output).sum()) - filling) > 0:
            found.append(
                f"{lacking:,} of {len(simulated.output) - filling:,} rows are not simulated, since "
                "an input is missing there, or the output that would fill the lags."
            )
        return found

    def guard_warning(self, simulated: Simulated) -> str:
        return (
            f"The simulation left the fitted range in {simulated.guarded.sum():,} of "
            f"{np.count_nonzero(~np.isnan(simulated.output)):,} rows, where its nonlinear terms "
            f"were held at the edge. {self._fitted_ranges}. Record data that cover the wider "
            "range, or use a linear model."
        )

    def _fed_back(
        self, columns: Columns, x: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The output and its guarded rows, in the last rows, in which the columns have it at 0."""
        structure, steps = self.structure, len(x)
        if structure.is_linear_in_output and theta.ndim == 1 and not structure.entries.sums:
            # A filter does the same far sooner, which a search among many models needs.
            x = np.where(structure.is_fed_back, structure.samples(columns).x[-steps:], x)
            a = dynamics_of(structure, theta, self.ranges).a
            return filtered(x @ theta, a), np.zeros(steps, bool)
        loop = Feedback(structure, columns, steps, 1)
        output = loop.run(x, theta, np.zeros((1, steps)), self._limits)[0]
        return output - structure.offsets.get(structure.y, 0.0), loop.guarded[-steps:, 0]

    def _outputs_before(self, first: int, measured: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Those of a record before row `first`, with the gaps in its lags filled if possible."""
        structure, before, seen = self.structure, measured[:first].copy(), ~np.isnan(measured)
        rows = np.arange(first - structure.lags, first)
        if seen.any():
            before[rows] = np.interp(rows, np.flatnonzero(seen), measured[seen])
        elif structure.is_linear_in_output and self.theta.ndim == 1 and not self._is_unstable:
            # The level at which the first inputs would hold the output.
            lags = structure.lags
            still = at_middle(structure, self.ranges, lags + 1)
            ends = []
            for level in (0.0, 1.0):
                still[structure.y][:] = level + structure.offsets.get(structure.y, 0.0)
                fed = Course.of(structure, still).x[lags]
                ends.append(np.where(structure.is_fed_back, fed, x) @ self.theta)
            slack = 1 - (ends[1] - ends[0])
            before[rows] = ends[0] / slack if slack > _UNIT_CIRCLE - 1 else np.nan
        return before

    @property
    def _is_unstable(self) -> bool:
        structure = self.structure
        if not structure.fed_entries:
            return structure.lag_degree == 1 and radius(self._a) > _UNIT_CIRCLE
        if not structure.is_linear_in_output or structure.lags > MOST_POLES:
            return False
        return radius(dynamics_of(structure, self.theta, self.ranges).a) > _UNIT_CIRCLE

    @property
    def _limits(self) -> dict[str, tuple[float, float]]:
        return {name: self._held_within(name) for name in self.ranges}

    def _driving(self, course: Course) -> np.ndarray:
        """The regressors, with 0 for those that `free_run` makes from its own output."""
        y, terms = self.structure.y, self.structure.terms
        is_fed_back = [any(lag.column == y for lag in term.factors) for term in terms]
        return np.where(is_fed_back, 0.0, course.x)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, ...]:
        """Which regressors `free_run` takes, then its θ, delays, factors and limits."""
        terms = self.structure.terms
        # The factors of products are copies of the lags, which have limits and no parameter.
        held = [] if self.structure.is_linear or self.holds_all_lags else [*terms.places]
        columns = np.array([*range(len(terms)), *(terms.places[lag] for lag in held)])
        copies = terms.places | {lag: len(terms) + i for i, lag in enumerate(held)}
        factors = np.full((len(columns), max(1, *(len(t.factors) for t in terms))), -1, np.int64)
        for i, term in enumerate(terms):
            places = [copies[lag] for lag in term.factors] if len(term.factors) > 1 else [i]
            factors[i, : len(places)] = places
        limits = np.tile([-np.inf, np.inf], (len(columns), 1))
        for lag, place in copies.items():
            limits[place] = self._held_within(lag.column)
        theta = np.atleast_2d(self.theta)
        theta = np.hstack([theta, np.zeros((len(theta), len(held)))])
        delays = ((columns + 1) * terms.is_past_output[columns]).astype(np.int64)
        return columns, theta, delays, factors, limits

    @cached_property
    def _a(self) -> np.ndarray:
        """A(q), linearised in the middle of the range."""
        if self.structure.lag_degree == 1:
            return self.structure.terms.denominator(self.theta)
        return dynamics_of(self.structure, self.theta, self.ranges, feeds_entries=False).a

    @property
    def _root(self) -> np.ndarray:
        return 1e6 * np.eye(self.structure.na) if self.start_root is None else self.start_root

    @staticmethod
    def _limit(first: int, end: int, known: int) -> int:
        """The row before which the outputs may serve to start a stretch."""
        starting = min(int(STARTING_SHARE * (end - first)), MOST_STARTING_ROWS)
        return max(min(known, end), first + starting)

    def _start(self, stretch: Stretch, measured: np.ndarray) -> np.ndarray:
        """The most probable lags, given the outputs from the stretch's first row on."""
        order, size = self.structure.na, radius(self._a)
        if not order or not math.isfinite(size):
            return np.full(order, stretch.level)
        if (measured == stretch.level).all():
            # An output that never moves is no measurement: it says where to start.
            return np.full(order, stretch.level)
        if size > _UNIT_CIRCLE:
            # Later rows would only show how rounding errors have grown.
            measured = measured[: order + int(math.log(1e3) / math.log(size))]
        elif size < 1:
            # By then the start has faded.
            measured = measured[: 10 * order + int(30 / -math.log(max(size, 1e-3)))]
        seen, rows = ~np.isnan(measured), len(measured) - order
        design = np.vstack([self.responses(rows)[seen], np.eye(order)])

        def misses(shift: np.ndarray) -> np.ndarray:
            lags = stretch.level + shift @ self._root
            path = np.append(lags[::-1], self.from_state(stretch.x[:rows], lags).output)
            return np.append((measured - path)[seen], -shift)

        shift = np.zeros(order)
        errors = misses(shift)
        # Gauss–Newton steps, of which a model that is linear in its past outputs needs one.
        for _ in range(3 if np.isfinite(errors).all() else 0):
            trial = shift + least_squares(design, errors)
            if self.structure.lag_degree == 1:
                return stretch.level + trial @ self._root
            trial_errors = misses(trial)
            if not np.linalg.norm(trial_errors) < 0.999 * np.linalg.norm(errors):
                break
            shift, errors = trial, trial_errors
        return stretch.level + shift @ self._root

    def _steady_level(self, x: np.ndarray) -> float:
        """At which these inputs would hold the output; NaN if the model has no single one."""
        if self.structure.lag_degree > 1 or not radius(self._a) < 2 - _UNIT_CIRCLE:
            return math.nan
        return float(x @ self.theta / (1 + self._a.sum()))

    def _held_within(self, column: str) -> tuple[float, float]:
        """Only the factors of products need limits."""
        structure = self.structure
        degree = max(structure.lag_degree, structure.input_degree * (column != structure.y))
        is_lagged = column in (structure.y, *structure.u)
        if degree == 1 or column not in self.ranges or not is_lagged:
            return -np.inf, np.inf
        low, high = np.subtract(self.ranges[column], structure.offsets.get(column, 0.0))
        return low - GUARD_MARGIN * (high - low), high + GUARD_MARGIN * (high - low)

    @property
    def _fitted_ranges(self) -> str:
        spans = (f"'{k}' from {low:.4g} to {high:.4g}" for k, (low, high) in self.ranges.items())
        return f"The model was fitted on {' and '.join(spans)}"


def scores(measured: np.ndarray, modelled: np.ndarray) -> tuple[float, float]:
    """The root mean square error, and MATLAB's fit: 100·(1 − that/the output's deviation)."""
    present = ~np.isnan(measured) & ~np.isnan(modelled)
    if not present.any():
        return np.nan, np.nan
    with np.errstate(all="ignore"):
        error = np.sqrt((abs(measured - modelled)[present] ** 2).mean())
        return float(error), float(100 * (1 - error / measured[present].std()))
