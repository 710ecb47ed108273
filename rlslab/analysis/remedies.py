"""Remedies for a poor model, each tried on the data before it is recommended."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rlslab.analysis.candidates import PASSES, Fit, drifts, rms
from rlslab.analysis.orders import OrderChoices, OrderScan
from rlslab.errors import RlslabError
from rlslab.estimators.base import Estimator, make_estimator
from rlslab.inputs.rows import ArxOrders
from rlslab.keys import setting_of
from rlslab.models.problem import Problem, prepared
from rlslab.quoting import settings_line
from rlslab.settings import SharedSetting

MOST_ROWS = 20_000
"""Remedies are tried on the first so many rows of a longer log."""
MOST_PARAMETERS = 40
WORTHWHILE = 0.95
"""A remedy must bring the error down to this share, and add a point to a simulation's fit."""
FORGETTING_FACTORS = (0.999, 0.99, 0.95)

Changes = Mapping[str, Any]
"""Keys of the command line, with their new values."""


@dataclass(frozen=True)
class Outcome:
    changes: Changes
    error: float = math.inf
    fit: float | None = None
    """In percent, where the error is that of a simulation."""

    def improves_on(self, other: "Outcome") -> bool:
        if self.fit is not None and not self.fit > max(1 + (other.fit or -math.inf), 0):
            return False
        return self.error < WORTHWHILE * other.error


class Remedies:
    """A problem without a `log` has only regressors, so only the estimator can change."""

    def __init__(self, estimator: Estimator, problem: Problem, where: str) -> None:
        log = self.log = problem.log
        self.estimator, self.problem, self.where = estimator, problem, where
        if len(problem.samples.y) > MOST_ROWS:
            self.where = f" in the first {MOST_ROWS:,} rows"
            rows = min(problem.fitted_rows, MOST_ROWS)
            self.log = log and replace(log, fitted=min(log.fitted, MOST_ROWS)).fitted_part()
            first = Problem(problem.structure, problem.samples.during(slice(rows)), rows)
            self.problem = Problem.on(self.log, problem.structure) if self.log else first
        self.simulates = bool(problem.structure.u)

    @cached_property
    def knowledge(self) -> dict[str, Any]:
        """The user's bounds and lengths of time, which any other estimator must take too."""
        shared = SharedSetting.by_name.items()
        return {name: value for name, one in shared if (value := one.of(self.estimator))}

    def estimators(self, is_measured: bool) -> list[Outcome] | None:
        """Those for coloured noise that help, the best first; None if none takes `knowledge`."""
        options: list[Changes] = [{"estimator": "els"}]
        if self.simulates and self.problem.structure.lag_degree == 1:
            options = [{"estimator": "ivrls"}]
            if is_measured:
                options.append({"estimator": "rpem", "estimator.passes": PASSES})
        if not (options := [*filter(self._can_make, options)]):
            return None
        tried = sorted(map(self._tried, options), key=lambda outcome: outcome.error)
        return [outcome for outcome in tried if outcome.improves_on(self.present)]

    @cached_property
    def delay(self) -> Outcome | None:
        structure, choices = self.problem.structure, self._choices
        if not (self.log and structure.u):
            return None
        fixed = (range(nb, nb + 1) for nb in structure.nb)
        same = OrderChoices(range(structure.na, structure.na + 1), tuple(fixed), choices.nk)
        delays = dict.fromkeys(self._scan.best(one).nk for one in (same, choices))
        own = ArxOrders(structure.na, structure.nb, structure.nk)
        return self._best((self._changes(replace(own, nk=nk)) for nk in delays), self.present)

    def lags(self) -> Outcome | None:
        """More of them, if that beats the other delay too. A small step is tried first."""
        structure, choices = self.problem.structure, self._choices
        if not self.log:
            return None
        highest = max([structure.na, *structure.nb])
        limited = (*(choices.up_to(highest + more) for more in (1, 2)), choices)
        orders = dict.fromkeys(map(self._scan.best, limited))
        larger = (one for one in orders if one.lags.stop > len(structure.terms.places))
        return self._best(map(self._changes, larger), self.delay or self.present)

    def forgetting(self) -> tuple[Outcome, Outcome]:
        """The predictions with the best of a few λs, and as they are."""
        tried = (self._tried({"lambda": lam}, simulates=False) for lam in FORGETTING_FACTORS)
        return min(tried, key=lambda outcome: outcome.error), self._tried({}, simulates=False)

    def gain(self, outcome: Outcome, before: Outcome | None = None) -> str:
        """A clause that quotes what a remedy did."""
        before, line = before or self.present, settings_line(outcome.changes)
        if outcome.fit is None:
            return (
                f"{line} lowers the prediction error{self.where} "
                f"from {before.error:.4g} to {outcome.error:.4g}"
            )
        measure = "held-out simulation fit" if len(self.problem.held_out.y) else "simulation fit"
        start = f" from {before.fit:.1f}%" if before.fit and before.fit > -1e4 else ""
        return f"{line} raises the {measure}{self.where}{start} to {outcome.fit:.1f}%"

    @cached_property
    def present(self) -> Outcome:
        return self._tried({})

    @cached_property
    def _choices(self) -> OrderChoices:
        structure = self.problem.structure
        usual = OrderChoices.for_rows(self.problem.fitted_rows, len(structure.u))
        nb = (
            range(1, max(own + 1, one.stop))
            for own, one in zip(structure.nb, usual.nb, strict=True)
        )
        return OrderChoices(range(max(structure.na + 1, usual.na.stop)), tuple(nb), usual.nk)

    @cached_property
    def _scan(self) -> OrderScan:
        assert self.log is not None
        return OrderScan(self.log, self.problem.structure, self._choices)

    def _changes(self, orders: ArxOrders) -> Changes:
        own = self.problem.structure
        new = replace(own, na=orders.na, nb=orders.nb, nk=orders.nk, instruments=()).settings
        return {f"data.{k}": new[k] for k in ("na", "nb", "nk") if new[k] != own.settings[k]}

    def _best(self, options: Iterable[Changes], to_beat: Outcome) -> Outcome | None:
        """A later option must be clearly better than an earlier one."""
        best = to_beat
        for outcome in (self._tried(changes) for changes in options if changes):
            best = outcome if outcome.improves_on(best) else best
        return None if best is to_beat else best

    def _tried(self, changes: Changes, simulates: bool | None = None) -> Outcome:
        try:
            with np.errstate(all="ignore"):
                problem = self._problem_with(changes)
                fit = Fit(problem, prepared(self._estimator_with(changes), problem.structure))
                if not (self.simulates if simulates is None else simulates):
                    innovations = fit.innovations()
                    scored = max(self.problem.fitted_rows * 9 // 10, 1)
                    return Outcome(changes, rms(innovations[-scored:]))
                error, percent = fit.simulation_scores()
                is_unstable = abs(fit.poles).max(initial=0) >= 1
                if math.isnan(error) or (changes and is_unstable and not drifts(fit.estimator)):
                    return Outcome(changes)
                return Outcome(changes, error * fit.handicap, percent)
        except RlslabError:
            return Outcome(changes)

    def _can_make(self, changes: Changes) -> bool:
        try:
            self._estimator_with(changes)
        except RlslabError:
            return not self.knowledge
        return True

    def _problem_with(self, changes: Changes) -> Problem:
        orders = dict(_settings("data", changes))
        if not orders or self.log is None:
            return self.problem
        structure, inputs = self.problem.structure, len(self.problem.structure.u)
        for key in orders.keys() & {"nb", "nk"}:
            orders[key] = tuple(np.broadcast_to(orders[key], inputs).tolist())
        return Problem.on(self.log, replace(structure, **orders))

    def _estimator_with(self, changes: Changes) -> Estimator:
        """As the command would make it, with the changes added to the user's own keys."""
        settings = dict(_settings("estimator", changes))
        if "estimator" not in changes:
            return self.estimator.replace(**settings)
        shared = {k: v for k, v in self.estimator.settings.items() if k in ("lam", "p0")}
        return make_estimator(changes["estimator"], **shared, **self.knowledge, **settings)


def _settings(kind: str, changes: Changes) -> Iterator[tuple[str, Any]]:
    named = ((*setting_of(key), value) for key, value in changes.items())
    return ((name, value) for own, name, value in named if own == kind and name)
