"""Where a simulation misleads, in a loop or under drift, a model of the noise may take over."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import product
from statistics import fmean

import numpy as np

from rlslab.analysis.candidates import Candidate, Fit, rms
from rlslab.analysis.orders import OrderChoices, OrderScan
from rlslab.analysis.regressors import FALSE_ALARM, depends_on_lags, feedback_shares
from rlslab.errors import RlslabError
from rlslab.numerics.autoregression import Autoregression
from rlslab.result import Note
from rlslab.selection.plants import Plant, PlantSearch

FEWEST_INDEPENDENT_ERRORS = 40
"""Errors so slow that the log holds fewer independent ones may be a drift."""
# Only a response that varies this much faster than a drift can be told from it.
_SEPARATION = 3
# A pole that is in truth stable is never estimated to grow by e to this power over the log.
_CLEAR_GROWTH = 30

_UNSTABLE = Note(
    "unstable",
    "The plant seems to be unstable, and to be held by a controller. Its simulation then grows "
    "without bound, so the model was chosen and is scored by its predictions.",
)
_LOOP = Note(
    "loop_model",
    "In a closed loop a wrong model can simulate best, because the input carries some of the "
    "noise. The model was therefore chosen by its predictions, and its simulation may fit worse "
    "than that of a runner-up.",
    is_warning=False,
)
_DRIFT = Note(
    "drift",
    "The output also drifts slowly, in a way that the inputs do not explain. The model treats the "
    "drift as noise. A simulation cannot follow it, which lowers the fit. If its cause was logged, "
    "add that column to data.u.",
)


class Challenge:
    """Of the model that a search has chosen."""

    def __init__(self, search: PlantSearch, chosen: Plant) -> None:
        self._search, self._chosen, self._log = search, chosen, search.log
        self._space, structure = search.space, search.space.structure
        self._y = self._log.columns[structure.y]
        self._inputs = [self._log.columns[name] for name in structure.u]

    def winner(self) -> tuple[Plant, Note] | None:
        """The challenger, and why it takes over."""
        with suppress(RlslabError):
            if unstable := self._unstable():
                return unstable, _UNSTABLE
        if self._space.noise_estimator is None:
            return None
        if any(feedback_shares(self._y, self._inputs)) and (own := self._with_noise_model(1)):
            plant, errors = own
            is_sound = plant.wobble < 0.5 and plant.unseen_error < 3 * self._chosen.unseen_error
            if is_sound and depends_on_lags(errors, self._inputs) > FALSE_ALARM:
                return plant, _LOOP
        if self._suspects_drift and (own := self._with_noise_model(0)):
            return (own[0], _DRIFT) if self._explains_drift(own[0]) else None
        return None

    def _unstable(self) -> Plant | None:
        """Least squares finds a growing mode only where the inputs cancel one."""
        space, rows = self._space, self._log.rows
        if space.structure.lag_degree > 1 or space.structure.integrator:
            return None
        candidate = replace(self._arx, estimator=space.equation_estimator)

        def grows(fit: Fit) -> bool:
            return abs(fit.poles).max(initial=0) > 1 + _CLEAR_GROWTH / rows

        fit, misses = candidate.fit(self._log), self._chosen.misses
        if not (grows(fit) and grows(candidate.fit(replace(self._log, fitted=rows // 2)))):
            return None
        error = rms(self._errors(fit))
        is_better = error**2 < Autoregression.of(misses - np.nanmean(misses)).variance
        return Plant(candidate, self._chosen.error, fit, misses, [], error) if is_better else None

    @cached_property
    def _arx(self) -> Candidate:
        """The orders that BIC prefers for least squares, which a loop does not mislead."""
        space, structure = self._space, self._space.structure
        choices = OrderChoices.for_rows(self._log.rows, len(structure.u))
        # The scan's time grows with the delays, and the search has already found any long one.
        delays = (range(max(nk - 10, 1), nk + 10) for nk in self._search.probe.delays)
        choices = replace(choices, nk=tuple(delays)).up_to(4)
        orders = OrderScan(self._log, structure, choices).best(choices)
        shaped = space.candidate(space.linear(structure, na=orders.na, nb=orders.nb, nk=orders.nk))
        return shaped or self._chosen.candidate

    def _with_noise_model(self, least_delay: int) -> tuple[Plant, np.ndarray] | None:
        """The best linear and stable one by BIC, with its errors of prediction."""
        ranked = []
        for candidate in self._noise_candidates(least_delay):
            with suppress(RlslabError):
                fit = self._search.probe.fit(candidate)
                # A slow pole would be the drift again.
                if abs(fit.poles).max(initial=0) < 1 - 10 / fit.rows:
                    errors = self._errors(fit)
                    penalty = candidate.size * math.log(fit.rows) / fit.rows
                    error = rms(errors[fit.rows // 20 :]) or 1e-300
                    ranked.append((2 * math.log(error) + penalty, candidate, errors))
        if not ranked:
            return None
        _, candidate, errors = min(ranked, key=lambda entry: entry[0])
        plant = self._search.scored(candidate)
        return (plant, errors) if plant else None

    def _noise_candidates(self, least_delay: int) -> Iterator[Candidate]:
        space, arx = self._space, self._arx
        assert space.noise_estimator is not None
        found = [tuple(max(nk, least_delay) for nk in self._search.probe.delays), arx.structure.nk]
        orders = [(1, 1), (2, 1), (2, 2), (3, 3)]
        shapes = (
            space.candidate(space.linear(space.structure, na=na, nb=nb, nk=nk))
            for (na, nb), nk in product(orders, found)
        )
        for candidate in filter(None, dict.fromkeys(shapes)):
            yield replace(candidate, estimator=space.noise_estimator)
        if least_delay:
            yield replace(arx, estimator=space.equation_estimator)

    def _errors(self, fit: Fit) -> np.ndarray:
        """Of prediction, in each of the log's rows."""
        fitted, criterion = fit.problem.fitted, fit.problem.criterion(fit.estimator)
        if criterion:
            own = np.where(criterion.seen, criterion.linearised(fit.theta, False).errors, np.nan)
        else:
            own = fitted.y - fitted.x @ fit.theta[: fitted.x.shape[1]]
        return np.append(np.full(self._log.rows - len(own), np.nan), own)

    @property
    def _suspects_drift(self) -> bool:
        """A model of low order leaves a drift in its errors, and a larger one imitates it."""
        search, chosen = self._search, self._chosen
        # The response to inputs that change only a few times is as slow as any drift.
        if 4 * _SEPARATION * min(map(_redundancy, self._inputs)) > self._log.rows:
            return False
        low = (search.scored(self._space.candidate(one)) for one in search.probe.low_orders[1:])
        is_slow = abs(chosen.fit.dynamics.poles).max(initial=0) > 1 - 10 / self._log.rows
        return not self._log.at_rest and (is_slow or any(map(self._drifts, filter(None, low))))

    def _drifts(self, plant: Plant) -> bool:
        response, errors = map(_redundancy, (self._y - plant.misses, plant.misses))
        return errors > max(self._log.rows / FEWEST_INDEPENDENT_ERRORS, _SEPARATION * response)

    def _explains_drift(self, plant: Plant) -> bool:
        chosen, span = self._chosen, max(self._log.rows // 30, 5)
        pairs = zip(plant.splits, chosen.splits, strict=True)
        ratios = [rms(_fast(own[1], span)) / rms(_fast(other[1], span)) for own, other in pairs]
        # A slow mode that the inputs really drive has a steady gain, and foretells the slow part.
        is_real = chosen.wobble < 0.2 and plant.unseen_error > 1.25 * chosen.unseen_error
        is_real &= chosen.disagreement(plant) > 0.1
        return self._drifts(plant) and plant.wobble < 0.1 and fmean(ratios) < 1.1 and not is_real


def _redundancy(series: np.ndarray) -> float:
    return Autoregression.of(series - np.nanmean(series)).redundancy


def _fast(series: np.ndarray, span: int) -> np.ndarray:
    """Less the mean of the `span` values around each."""
    means = np.convolve(series, np.full(span, 1 / span), "valid")
    return series[span // 2 :][: len(means)] - means
