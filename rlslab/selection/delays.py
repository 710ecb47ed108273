"""Which lags of each input a model needs: its delay, and its number of terms."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from rlslab.analysis.candidates import PASSES, Candidate, Fit, rms
from rlslab.errors import RlslabError
from rlslab.estimators.rpem import RPEM
from rlslab.models.columns import MeasuredColumns
from rlslab.models.structure import Structure
from rlslab.numerics.autoregression import Autoregression
from rlslab.numerics.batch import basis_of
from rlslab.numerics.filters import filtered
from rlslab.selection.search_space import SearchSpace

CONVERGED = 1e-3
"""The search ends a fit earlier than a run does."""
# However coloured the errors, a term that lowers their variance by this share is real.
_CLEAR_GAIN = 0.06
# Lags are scanned in blocks of about so many values, which stay in the processor's cache.
_BLOCK_VALUES, _FEWEST_LAGS = 100_000, 20


class Probe:
    """Proposes linear structures, from output-error fits to a log's fitted rows."""

    def __init__(self, space: SearchSpace, log: MeasuredColumns) -> None:
        self._space, self._log, self._estimator = space, log, RPEM(passes=PASSES, p0=math.inf)
        self.fits: dict[Candidate, Fit] = {}
        self._first = self._space.linear(space.structure, na=1, nb=1, nk=1)

    @cached_property
    def _scans(self) -> list[Structure]:
        """Of first order: the delays that there was good reason for, the final ones last."""
        first = self._delayed(self._first, whitens=True)
        # Whitened errors hide a delay that is far off, and coloured ones suggest false delays.
        far = self._delayed(first, whitens=False)
        if far != first:
            chance = Autoregression.of(self._fit(far).simulation_errors).redundancy / self._log.rows
            if self._ratio(far, first) < max(1 - 40 * chance, 0.7):
                return [far, self._delayed(far, whitens=True)]
        return [first]

    @property
    def longest_found(self) -> int:
        return max(max(one.nk) for one in (self._scans if self._log.at_rest else self._scans[-1:]))

    @cached_property
    def low_orders(self) -> list[Structure]:
        """Of orders 0, 1 and 2, with one term for each input."""
        first = self._scans[-1]
        second = self._delayed(self._space.linear(first, na=2), whitens=True)
        return [self._space.linear(first, na=0), first, second]

    @cached_property
    def delays(self) -> tuple[int, ...]:
        _, first, second = self.low_orders
        return (second if self._ratio(second, first) < 0.98 else first).nk

    def with_delays_of_squares(self) -> Structure:
        """Of first order. An even function of an input hides its delay from a linear model."""
        columns, names = dict(self._log.columns), self._space.structure.u
        columns |= {u: (columns[u] - np.nanmean(columns[u])) ** 2 for u in names}
        squares = Probe(self._space, replace(self._log, columns=columns))
        return squares._delayed(self._first, whitens=True)

    def around_delays(self, na: int, nb: int, integrator: bool = False) -> Structure:
        nk = tuple(max(delay - nb // 2, 0) for delay in self.delays)
        return self._space.linear(self._first, na=na, nb=nb, nk=nk, integrator=integrator)

    def trimmed(self, order: int, integrator: bool = False) -> Structure:
        """With up to order + 1 terms for each input, less those at the ends that do nothing."""
        widest = order + (integrator or self._first.integrator) + 1
        whole = narrow = self.around_delays(order, widest, integrator)
        for index, nk in enumerate(whole.nk):
            delays = range(max(nk - order - 2, 0), nk + order + 3)
            narrow = self._moved(narrow, index, delays, range(1, widest + 1), whitens=False)
        return narrow if narrow == whole or self._ratio(narrow, whole) < 1.05 else whole

    def fit(self, candidate: Candidate) -> Fit:
        """To all the fitted rows. It is kept, since the search may score it too."""
        if candidate not in self.fits:
            self.fits[candidate] = candidate.fit(self._log, CONVERGED)
        return self.fits[candidate]

    def _fit(self, structure: Structure) -> Fit:
        return self.fit(Candidate(structure, self._estimator, self._log.at_rest))

    def _ratio(self, structure: Structure, other: Structure) -> float:
        """Of their errors of simulation, on the same rows."""
        try:
            own, others = (self._fit(one).simulation_errors for one in (structure, other))
        except RlslabError:
            return math.inf
        return rms(own + 0 * others) / (rms(others + 0 * own) or math.inf)

    def _delayed(self, structure: Structure, whitens: bool) -> Structure:
        """Each input's delay is scanned in turn, until none changes."""
        delays = range(self._space.longest_delay + 1)
        for _ in range(4):
            before = structure
            for index in range(len(structure.u)):
                structure = self._moved(structure, index, delays, range(1, 2), whitens)
            if structure == before:
                break
        return structure

    def _moved(
        self, structure: Structure, index: int, delays: range, widths: range, whitens: bool
    ) -> Structure:
        """With the best of these delays and numbers of terms for one input."""
        nk, nb, space = [*structure.nk], [*structure.nb], self._space
        delays = delays if "nk" in space.open else range(nk[index], nk[index] + 1)
        widths = widths if "nb" in space.open else range(nb[index], nb[index] + 1)
        delays = delays[max(space.least_delay - delays.start, 0) :] or delays
        try:
            if len(delays) * len(widths) > 1:
                costs = _costs(self._fit(structure), index, delays, widths, whitens)
                delay, width = np.unravel_index(costs.argmin(), costs.shape)
                # Nothing tells inputs that move together apart, so they keep the same lags.
                for one in space.tied_inputs if index in space.tied_inputs else [index]:
                    nk[one], nb[one] = delays[delay], widths[width]
        except RlslabError:
            return structure
        return replace(structure, nk=tuple(nk), nb=tuple(nb))


def _costs(fit: Fit, index: int, delays: range, widths: range, whitens: bool) -> np.ndarray:
    """BIC for each row, by an input's delay and number of terms, while θ moves to first order."""
    problem, structure, theta = fit.problem, fit.problem.structure, fit.theta
    criterion, orders, name = problem.criterion(fit.estimator), structure.arx, structure.u[index]
    assert criterion and orders and problem.log
    errors, gradient, _ = criterion.linearised(theta)
    own, colour = orders.inputs[index], Autoregression.of(errors)
    d = colour.d if whitens else colour.d[:0]

    def whitened(columns: np.ndarray) -> np.ndarray:
        return filtered(columns, d[:0], d)[len(d) :]

    others = basis_of(whitened(np.delete(gradient, own, axis=1)))
    target, residuals = whitened(errors + gradient[:, own] @ theta[own]), []
    at_once = max(_BLOCK_VALUES // len(errors), _FEWEST_LAGS, 3 * widths[-1])
    for first in delays[::at_once]:
        count, width = min(at_once, delays.stop - first), widths[-1]
        lags = _lags(problem.log, name, range(first, first + count + width - 1))[-len(errors) :]
        columns = criterion.gradient_of(lags - structure.offsets.get(name, 0.0), theta)
        columns = np.column_stack([whitened(columns), target])
        # Lags of a step or a sine repeat each other; this keeps every factorisation possible.
        floor = 1e-13 * np.einsum("ti,ti->i", columns, columns) + 1e-300
        columns -= others @ (others.T @ columns)
        products = columns.T @ columns + np.diag(floor)
        chosen = np.column_stack([np.add.outer(range(count), range(width)), [-1] * count])
        last_rows = np.linalg.cholesky(products[chosen[:, :, None], chosen[:, None]])[:, -1]
        residuals.append(np.cumsum(last_rows[:, ::-1] ** 2, axis=1)[:, ::-1][:, widths])
    price = math.log(rows := int(criterion.seen.sum())) / rows
    # A longer delay is less likely, and so is none at all.
    lengths = np.log([delay or 2 for delay in delays])
    terms = min(price * colour.redundancy, _CLEAR_GAIN) * np.array(widths)
    return np.log(np.vstack(residuals)) + np.add.outer(price * lengths, terms)


def _lags(log: MeasuredColumns, name: str, delays: range) -> np.ndarray:
    """(fitted rows, delays). Before a record, its first value is held; gaps are interpolated."""
    rows, present = np.arange(log.fitted), ~np.isnan(log.columns[name][: log.fitted])
    values = np.interp(rows, rows[present], log.columns[name][: log.fitted][present])
    starts = np.array([0, *log.starts])
    earliest = starts[np.searchsorted(starts, rows, "right") - 1]
    return values[np.maximum(rows - np.array(delays)[:, None], earliest)].T
