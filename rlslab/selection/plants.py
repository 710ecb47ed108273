"""Choosing the model of a plant: one set of candidates, and one score for all of them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from rlslab.analysis.candidates import Candidate, Fit, rms
from rlslab.errors import InputError, RlslabError
from rlslab.numerics.autoregression import Autoregression
from rlslab.progress import Progress
from rlslab.result import Note
from rlslab.selection.delays import CONVERGED, Probe
from rlslab.selection.search_space import SearchSpace

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
POLYNOMIAL_ORDERS = ((1, 1), (2, 2), (4, 4), (2, 1), (1, 3), (3, 3), (3, 6), (1, 8))
# If so many of those gain nothing, the others are not tried.
_TELLING_ORDERS = 3
SPLITS = (0.55, 0.7, 0.85)
"""A candidate is also fitted to these shares of the rows, and then simulates the rest."""
ABOUT_AS_GOOD = 0.1
"""A simpler model may score this much worse, or as much as chance allows if that is less."""
CLEARLY_BETTER = 0.8
ROWS_PER_PARAMETER, MOST_PARAMETERS = 8, 100
# A model may imitate a drift, and then has an absurd gain. The factors on its score are by its
# slowest time constant over the log's length, and by its `wobble`.
_SLOW_HANDICAP, _WOBBLE_HANDICAP = ((0.25, 1.0), (1.0, 1.2)), ((0.2, 1, 10), (1.0, 1.5, 2.0))
_USUAL_FITS = 60


@dataclass(frozen=True, eq=False)
class Scored:
    candidate: Candidate
    error: float


@dataclass(frozen=True, eq=False)
class Plant(Scored):
    """`error` is the mean of its errors on the fitted rows and on unseen ones."""

    fit: Fit
    misses: np.ndarray
    """Of its simulation, in each row."""
    splits: Sequence[tuple[Fit, np.ndarray]]
    """Each fit to a first part of the rows, with its misses in the others."""
    unseen_error: float

    @property
    def nonlinearity(self) -> int:
        """0 for none, 1 for that of the inputs alone, and 2 for polynomials of all the lags."""
        structure = self.candidate.structure
        return 2 if structure.lag_degree > 1 else int(not structure.is_linear)

    @cached_property
    def redundancy(self) -> float:
        return Autoregression.of(self.misses).redundancy

    @property
    def wobble(self) -> float:
        """How far the gains of the partial fits stray from its own, as a share of those."""
        return max((self._distance(fit) for fit, _ in self.splits), default=0.0)

    def clearly_beats(self, other: "Plant") -> bool:
        return self.error < other.error and self.unseen_error < CLEARLY_BETTER * other.unseen_error

    def disagreement(self, other: "Plant") -> float:
        """The same for another model. A rate and a gain have nothing in common."""
        is_alike = self.candidate.structure.integrator == other.candidate.structure.integrator
        return self._distance(other.fit) if is_alike else math.inf

    def _distance(self, other: Fit) -> float:
        """Each input counts by how far it moves the output."""
        spans = np.array([np.ptp(self.fit.problem.ranges[u]) for u in self.candidate.structure.u])
        own, others = self.fit.dynamics.gains * spans, other.dynamics.gains * spans
        size = np.linalg.norm(own)
        if self.nonlinearity and not self.candidate.structure.integrator:
            # An even function has no slope in the middle, to which a change could be relative.
            size = max(size, np.nanstd(self.fit.problem.fitted.y))
        distance = np.linalg.norm(others - own) / size
        return float(np.nan_to_num(distance, nan=math.inf))


class PlantSearch:
    """Only the log's fitted rows are looked at."""

    def __init__(self, space: SearchSpace, tell: Progress) -> None:
        self.space, self._tell = space, tell
        # Beside a constant, offsets change no model; they would only cost digits.
        demean = space.log.demean or space.structure.intercept
        self.log = replace(space.log.fitted_part(), demean=demean)
        self.probe = Probe(space, self.log)
        self.found: dict[Candidate, Plant | None] = {}
        self.refusal: RlslabError | None = None
        self._fitted_errors: dict[Candidate | None, float] = {}
        self._spread = float(np.nanstd(self.log.columns[space.structure.y]))
        # Errors below this are rounding, and none of them is better than another.
        self._floor = 1e-7 * self._spread

    def ranked(self) -> list[Plant]:
        """The chosen model, then the others by their score."""
        self._try_linear()
        if not self._scored:
            cause = self.refusal or (
                "The last rows have too few values to check a model on. "
                "Leave them out with data.rows."
            )
            raise InputError(f"No model could be fitted. {cause}")
        self._try_integrator()
        self._try_nonlinear()
        self._try_integrator()
        chosen = self._chosen()
        return sorted(self._scored, key=lambda one: (one is not chosen, one.error))

    def scored(
        self, candidate: Candidate | None, to_beat: float = math.inf, rival: Plant | None = None
    ) -> Plant | None:
        """None if it cannot be fitted, or misses the fitted rows themselves by over `to_beat`,
        or any unseen rows by more than the `rival` does."""
        if candidate and candidate not in self.found:
            self._tell(len(self.found), max(_USUAL_FITS, len(self.found) + 1))
            self.found[candidate] = None
            largest = min(self.log.rows // ROWS_PER_PARAMETER, MOST_PARAMETERS)
            try:
                if candidate.size <= largest or not self._scored:
                    self.found[candidate] = self._score(candidate, to_beat, rival)
            except RlslabError as error:
                self.refusal = self.refusal or error
        return self.found[candidate] if candidate else None

    def limits(self, chosen: Plant) -> Iterator[Note]:
        """A warning if the chosen model lies at the edge of what was tried."""
        longest = self.space.longest_delay
        reached = {
            "nk": self.probe.longest_found >= 0.95 * longest,
            "na": chosen.candidate.structure.order >= ORDERS[-1],
        }
        if any(is_reached and key in self.space.open for key, is_reached in reached.items()):
            yield Note(
                "search_limit",
                f"The search reached its limit: it tries delays of up to {longest} rows, and "
                f"orders up to {ORDERS[-1]}. For more, set data.nk or data.na. If the log is "
                "sampled much faster than the plant moves, use data.resample.",
            )

    @property
    def _scored(self) -> list[Plant]:
        return [one for one in self.found.values() if one]

    def _try_linear(self) -> None:
        """Linear, that is, unless the user has asked for other terms."""
        probe, space, lowest, idle = self.probe, self.space, math.inf, 0
        for structure in probe.low_orders:
            self.scored(space.candidate(structure))
        for order in ORDERS:
            candidate = space.candidate(probe.trimmed(order))
            plant = self.scored(candidate, (1 + ABOUT_AS_GOOD) * lowest)
            error = plant.error if plant else math.inf
            lowest, idle = min(lowest, error), 0 if error < 0.98 * lowest else idle + 1
            if idle == 3 or lowest < 2 * self._floor:
                break

    def _try_integrator(self) -> None:
        """If the chosen model, or that of second order, has a mode that hardly decays."""
        chosen, second = self._chosen(), self.scored(self.space.candidate(self.probe.low_orders[2]))
        slowest = max(p.fit.dynamics.time_constants.max(initial=0) for p in (chosen, second) if p)
        own = chosen.candidate.structure
        if "integrator" in self.space.open and own.lag_degree == 1 and slowest > self.log.rows / 4:
            for order in (0, *ORDERS):
                if order <= max(self._chosen().candidate.structure.na, 2):
                    self.scored(self.space.candidate(self.probe.trimmed(order, integrator=True)))
            structure = replace(own, na=max(own.order - 1, 0), integrator=True)
            self.scored(replace(chosen.candidate, structure=structure))

    def _try_nonlinear(self) -> None:
        """Terms in the inputs alone come first, and then polynomials of all the lags."""
        space, probe, linear = self.space, self.probe, self._chosen()
        small = [one for one in self._scored if one.candidate.structure.na <= 4]
        bases = [self._simplest(small or self._scored).candidate.structure, probe.low_orders[2]]
        if space.input_terms and linear.unseen_error > self._spread / 2:
            bases.append(probe.with_delays_of_squares())
        for base, terms in product(bases, space.input_terms):
            self._try(space.candidate(base, **terms), linear)
        simpler = self._chosen()
        for terms in space.polynomials:
            lowest = math.inf
            for count, (na, nb) in enumerate(POLYNOMIAL_ORDERS, start=1):
                error = self._try(space.candidate(probe.around_delays(na, nb), **terms), simpler)
                lowest = min(lowest, error)
                if count == _TELLING_ORDERS and not lowest < 0.95 * rms(linear.misses):
                    break

    def _try(self, candidate: Candidate | None, chosen: Plant) -> float:
        """Score it if it could clearly beat a simpler kind. Its error on the fitted rows."""
        self.scored(candidate, CLEARLY_BETTER * max(chosen.error, chosen.unseen_error), chosen)
        return self._fitted_errors.get(candidate, math.inf)

    def _chosen(self) -> Plant:
        """Each kind of nonlinearity must clearly beat the simpler kinds."""
        chosen = None
        for kind in range(3):
            own = (one for one in self._scored if one.nonlinearity == kind)
            better = [one for one in own if chosen is None or one.clearly_beats(chosen)]
            chosen = self._simplest(better) if better else chosen
        assert chosen is not None
        return chosen

    def _simplest(self, plants: Iterable[Plant]) -> Plant:
        best, *others = sorted(plants, key=lambda one: one.error)
        chance = math.sqrt(best.redundancy / self.log.rows)
        limit = (1 + min(ABOUT_AS_GOOD, chance)) * best.error
        good = [best, *(one for one in others if one.error <= limit)]
        return min(good, key=lambda one: one.candidate.size)

    def _score(self, candidate: Candidate, to_beat: float, rival: Plant | None) -> Plant | None:
        fit, misses = self._simulated(candidate, self.log.rows)
        error = self._fitted_errors[candidate] = math.hypot(rms(misses), self._floor)
        if not error < to_beat:
            return None
        splits = []
        for index, end in enumerate(round(share * self.log.rows) for share in SPLITS):
            own, series = self._simulated(candidate, end)
            splits.append((own, series[end:]))
            if rival and not rms(series[end:]) <= rms(rival.splits[index][1]):
                return None
        errors = [math.hypot(rms(series), self._floor) for _, series in splits]
        # The geometric mean, since one part may hold too little of an input to fit it at all.
        unseen, radius = math.exp(np.log(errors).mean()), abs(fit.poles).max(initial=0.0)
        plant = Plant(candidate, (error + unseen) / 2, fit, misses, splits, unseen)
        if not plant.error < math.inf:
            return None
        if radius >= 1:
            return replace(plant, error=10 * plant.error, unseen_error=10 * unseen)
        slow = np.interp(1 / (1 - radius) / fit.rows, *_SLOW_HANDICAP)
        return replace(plant, error=plant.error * slow * np.interp(plant.wobble, *_WOBBLE_HANDICAP))

    def _simulated(self, candidate: Candidate, fitted: int) -> tuple[Fit, np.ndarray]:
        known = self.probe.fits.get(candidate) if fitted == self.log.rows else None
        fit = known or candidate.fit(replace(self.log, fitted=fitted), CONVERGED)
        return fit, fit.simulation_errors
