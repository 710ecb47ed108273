"""Choosing the model of a plant: its delay, its orders, its estimator and any nonlinear terms.

A quick scan of ARX models gives starting points. From those, orders are changed one at a time
while that pays. The best few are then tried on rows that they were not fitted to.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rlslab.analysis.candidates import Candidate, Fit, rms
from rlslab.analysis.orders import OrderChoices, OrderScan
from rlslab.errors import InputError, RlslabError
from rlslab.estimators.base import Estimator
from rlslab.inputs.rows import ArxOrders
from rlslab.models.columns import MeasuredColumns
from rlslab.models.problem import Problem
from rlslab.models.structure import Structure
from rlslab.numerics.autoregression import Autoregression
from rlslab.numerics.gaps import after_gaps
from rlslab.progress import Progress

ABOUT_AS_GOOD = 1.05
"""Up to this times the lowest error, a model may be preferred for being simpler."""
TRAINING_SHARE = 0.7
MOST_FITS = 200
"""In the search over orders, which bounds the time for each row."""
FINALISTS = 12
ROWS_PER_PARAMETER = 10
MOST_PARAMETERS = 100
# More rows than this make no smaller gain worth a parameter: no measured plant is that exact.
_TRUSTED_ROWS = 2000


class Polynomial(NamedTuple):
    lag_degree: int = 1
    cross_terms: bool = False


class _Shape(NamedTuple):
    orders: ArxOrders
    polynomial: Polynomial


@dataclass(frozen=True, eq=False)
class Scored:
    candidate: Candidate
    error: float


@dataclass(frozen=True)
class Options:
    """What is left to choose."""

    orders: OrderChoices
    estimators: Sequence[Estimator]
    """The first leads the search over orders, and the last fits the nonlinear models."""
    polynomials: Sequence[Polynomial]
    """The simplest first."""
    by_simulation: bool = True
    avoids_slow_modes: bool = True


def demeans(candidate: Candidate, log: MeasuredColumns) -> bool:
    """Powers of a column with a large offset are nearly collinear, and hard to read."""
    return log.demean or (not candidate.structure.is_linear and candidate.structure.intercept)


def fit_of(candidate: Candidate, log: MeasuredColumns) -> Fit:
    log = replace(log, demean=demeans(candidate, log))
    return Fit(Problem.on(log, candidate.structure), candidate.estimator)


class Selection:
    """One search. Only the log's fitted rows are looked at."""

    def __init__(
        self, log: MeasuredColumns, structure: Structure, options: Options, tell: Progress
    ) -> None:
        log = log.fitted_part()
        self.log, self.structure, self.options, self.tell = log, structure, options, tell
        scan, choices = OrderScan(log, structure, options.orders), options.orders
        limited = (*(choices.up_to(order) for order in (1, 2, 3, 4)), choices)
        best = list(map(scan.best, limited))
        self.starts, self.delays = list(dict.fromkeys(best)), best[-1].nk
        longest = max(self._shaped(orders).lags for orders in self.starts)
        inputs = zip(structure.u, self.delays, strict=True)
        lost = [np.roll(np.isnan(log.columns[name]), nk) for name, nk in inputs]
        self.unscored = after_gaps(np.any(lost, axis=0))
        self.unscored[: 0 if log.at_rest else min(longest + 4, log.rows // 4)] = True
        is_scored = ~self.unscored & ~np.isnan(log.columns[structure.y])
        self.scored_rows = max(int(is_scored.sum()), 2)
        # Errors below this are rounding, and none of them is better than another.
        self.floor = 1e-7 * float(np.nanstd(log.columns[structure.y]))
        self.fits, self.lowest = 0, math.inf
        self.redundancy = 1.0
        """Of the best model's errors so far."""
        self.refusal: RlslabError | None = None

    def first_guess(self) -> Candidate:
        """The best of the starting points, without a search."""
        shapes = (_Shape(orders, self.options.polynomials[0]) for orders in self._usual_orders())
        fitted = (self._fitted(shape, self.options.estimators[0]) for shape in shapes)
        return min(fitted, key=self._criterion).candidate

    def ranked(self) -> list[Scored]:
        """The chosen model, then the others by their error."""
        fitted = sorted(self._searched(), key=self._criterion)
        near = [one for one in fitted if one.error <= 1.5 * self.lowest]
        best_by_size = {one.candidate.size: one for one in reversed(near)}
        finalists = dict.fromkeys((*fitted[:FINALISTS], *best_by_size.values()))
        scored = [self._validated(one) for one in finalists if one.error < math.inf]
        scored = sorted((one for one in scored if one.error < math.inf), key=lambda s: s.error)
        if not scored:
            cause = self.refusal or (
                "The last rows have too few values to check a model on. "
                "Leave them out with data.rows."
            )
            raise InputError(f"No model could be fitted. {cause}")
        chosen = self._simplest(scored)
        return [chosen, *(one for one in scored if one is not chosen)]

    def _usual_orders(self) -> list[ArxOrders]:
        inputs = len(self.structure.u)
        low = [ArxOrders(n, (n,) * inputs, self.delays) for n in (1, 2)]
        return [one for one in dict.fromkeys([*low, *self.starts]) if one in self.options.orders]

    def _simplest(self, scored: Sequence[Scored]) -> Scored:
        """Of those that are about as good as the best, the one whose parameters pay best.

        Where the errors are white, that keeps a small term which is clearly there.
        """
        limit = ABOUT_AS_GOOD * min(one.error for one in scored)
        good = (one for one in scored if one.error <= limit)
        return min(good, key=lambda one: self._criterion(one, self.redundancy**2))

    def _criterion(self, scored: Scored, weight: float = 1.0) -> float:
        """BIC for each row, with a weight on the number of parameters."""
        rows = min(self.scored_rows, _TRUSTED_ROWS)
        penalty = weight * math.log(rows) / rows
        return 2 * math.log(scored.error or 1e-300) + penalty * scored.candidate.size

    def _searched(self) -> list[Scored]:
        """From each start, the best models' neighbours are tried until those stay the best."""
        options, inputs = self.options, len(self.structure.u)
        found: dict[_Shape, Scored] = {}
        explored: set[_Shape] = set()

        def best_after(shapes: Iterable[_Shape]) -> list[_Shape]:
            for shape in shapes:
                if shape not in found and shape.orders in options.orders and len(found) < MOST_FITS:
                    leader = options.estimators[0 if shape.polynomial.lag_degree == 1 else -1]
                    found[shape] = self._fitted(shape, leader)
            simplest = self._simplest(list(found.values()))
            ordered = sorted(found, key=lambda shape: self._criterion(found[shape]))
            return [next(shape for shape in found if found[shape] is simplest), *ordered[:2]]

        usual = [ArxOrders(n, (n + m,) * inputs, self.delays) for n in range(1, 5) for m in (0, 1)]
        usual += [ArxOrders(n, (1,) * inputs, (1,) * inputs) for n in (2, 3)]
        starts = [_Shape(orders, kind) for orders in self.starts for kind in options.polynomials]
        best = best_after([*starts, *(_Shape(one, options.polynomials[0]) for one in usual)])
        while waiting := [shape for shape in best if shape not in explored]:
            explored.add(waiting[0])
            orders, polynomial = waiting[0]
            near = [_Shape(other, polynomial) for other in _neighbours(orders)]
            best = best_after([*near, *(_Shape(orders, kind) for kind in options.polynomials)])
        linear = [one for one in dict.fromkeys([*best, *starts]) if one.polynomial.lag_degree == 1]
        rivals = [self._fitted(one, other) for other in options.estimators[1:] for one in linear]
        return [*rivals, *found.values()]

    def _fitted(self, shape: _Shape, estimator: Estimator) -> Scored:
        orders, polynomial = shape
        candidate = Candidate(self._shaped(orders), estimator)
        try:
            candidate = Candidate(replace(candidate.structure, **polynomial._asdict()), estimator)
        except InputError as refusal:
            self.refusal = refusal
            return Scored(candidate, math.inf)
        largest = min(self.log.rows // ROWS_PER_PARAMETER, MOST_PARAMETERS)
        if polynomial != self.options.polynomials[0] and candidate.size > largest:
            return Scored(candidate, math.inf)
        errors, handicap = self._errors(candidate, self.log.rows)
        error = handicap * math.hypot(rms(errors), self.floor)
        if error < self.lowest:
            self.lowest, is_exact = error, error < 10 * self.floor
            self.redundancy = 1 if is_exact else Autoregression.of(errors).redundancy
        return Scored(candidate, error)

    def _shaped(self, orders: ArxOrders) -> Structure:
        return replace(self.structure, na=orders.na, nb=orders.nb, nk=orders.nk)

    def _validated(self, fitted: Scored) -> Scored:
        """The mean of its error on all the rows and on the last ones, when fitted without those."""
        training = round(TRAINING_SHARE * self.log.rows)
        errors, handicap = self._errors(fitted.candidate, training)
        unseen = handicap * math.hypot(rms(errors[training:]), self.floor)
        return Scored(fitted.candidate, (fitted.error + unseen) / 2)

    def _errors(self, candidate: Candidate, fitted: int) -> tuple[np.ndarray, float]:
        """For each row, and the factor that its slow modes put on them."""
        self.fits += 1
        self.tell(self.fits, max(MOST_FITS, self.fits + 1))
        log = replace(self.log, fitted=fitted)
        try:
            with np.errstate(all="ignore"):
                fit = fit_of(candidate, log)
                errors = np.where(self.unscored, np.nan, fit.simulation_errors())
                return errors, fit.handicap if self.options.avoids_slow_modes else 1.0
        except RlslabError as error:
            self.refusal = self.refusal or error
            return np.empty(0), 1.0


def _neighbours(orders: ArxOrders) -> Iterator[ArxOrders]:
    def moved(values: tuple[int, ...], index: int, change: int) -> tuple[int, ...]:
        return tuple(value + change * (i == index) for i, value in enumerate(values))

    for way in (-1, 1):
        yield replace(orders, na=orders.na + way)
        yield replace(orders, na=orders.na + way, nb=tuple(nb + way for nb in orders.nb))
        for index in range(len(orders.nb)):
            for terms, delay in ((way, 0), (0, way), (-way, way)):
                nb, nk = moved(orders.nb, index, terms), moved(orders.nk, index, delay)
                yield replace(orders, nb=nb, nk=nk)
