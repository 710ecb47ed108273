"""What `identify` is free to choose, given the log and what the user has fixed."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rlslab.analysis.candidates import PASSES, Candidate
from rlslab.analysis.regressors import confounded_columns
from rlslab.data.file import File
from rlslab.errors import InputError
from rlslab.estimators.base import Estimator
from rlslab.job import plugins_of
from rlslab.keys import setting_of
from rlslab.models.columns import MeasuredColumns
from rlslab.models.structure import Structure
from rlslab.registry import declared_by
from rlslab.result import RunSpec

NONLINEAR = ("lag_degree", "cross_terms", "input_degree", "friction")
OPEN = ("na", "nb", "nk", "integrator", *NONLINEAR)
"""The settings of the data that are chosen unless they are fixed."""
FEWEST_ROWS = 20
LONGEST_DELAY = 300
TRACKED_FACTORS = (1.0, 0.999, 0.995, 0.99, 0.98, 0.95, 0.9)
# An input is a step if its change is this many times its spread before and after.
_STEP_RATIO = 10

_Named = tuple[str, dict[str, Any]]


def smallest_structure(data: File, fixed: Mapping[str, Any]) -> Structure:
    """That the user's keys allow. This also checks them."""
    given = {name: fixed[key] for name in OPEN if (key := f"data.{name}") in fixed}
    is_polynomial = given.get("cross_terms") is True or given.get("lag_degree", 1) != 1
    needed = {"na": int(is_polynomial or not (data.intercept or data.x or data.u))}
    needed |= {"lag_degree": 2} if given.get("cross_terms") is True else {}
    for key, value in fixed.items():
        if setting_of(key)[0] == "estimator" and value == "best":
            raise InputError(f"identify does its own search. Leave out {key}=best.")
    return data.replace(**needed | given).structure()


class SearchSpace:
    def __init__(self, data: File, fixed: Mapping[str, Any], log: MeasuredColumns) -> None:
        self.data, self.fixed, self.log = data, fixed, log
        self.structure = structure = smallest_structure(data, fixed)
        self._refuse_hopeless()
        self.open = {name for name in OPEN if f"data.{name}" not in fixed}
        # Whoever sets the degree or the order means the model's whole degree, or all its poles.
        self.open -= {"input_degree", "friction"} if "lag_degree" not in self.open else set()
        self.open -= {"integrator"} if "na" not in self.open else set()
        if structure.u and not fixed.keys() & {"data.at_rest", "data.demean", "data.intercept"}:
            self.log = replace(log, at_rest=self._is_step_test())
            self.structure = replace(structure, intercept=not self.log.at_rest)
        # In a loop, a model without delay could fit the controller in place of the plant.
        self.least_delay = int(bool(structure.reference))
        longest_record = np.diff([0, *log.fitted_part().starts, log.fitted]).max()
        # From rest, a delay costs no rows.
        share = 2 if self.log.at_rest else 4
        self.longest_delay = int(np.clip(longest_record // share, 2, LONGEST_DELAY))

    def allows(self, **settings: Any) -> bool:
        return all(k in self.open or getattr(self.structure, k) == v for k, v in settings.items())

    def linear(self, structure: Structure, **orders: Any) -> Structure:
        """With those of these orders that are open, and nothing that `rpem` has no use for."""
        orders = {key: value for key, value in orders.items() if key in self.open}
        for key in orders.keys() & {"nb", "nk"}:
            orders[key] = tuple(np.broadcast_to(orders[key], len(structure.u)).tolist())
        plain = {key: getattr(Structure, key) for key in (*NONLINEAR, "instruments", "reference")}
        return replace(structure, **plain, **orders)

    def candidate(self, orders: Structure, **terms: Any) -> Candidate | None:
        """With these orders and nonlinear terms, if the user's settings allow such a model."""
        chosen = {key: getattr(orders, key) for key in ("na", "nb", "nk", "integrator")}
        try:
            structure = replace(self.structure, **chosen, **terms)
        except InputError:
            return None
        estimator = self.equation_estimator if structure.lag_degree > 1 else self._output_estimator
        return Candidate(structure, estimator, self.log.at_rest) if self.allows(**terms) else None

    @cached_property
    def complete_inputs(self) -> np.ndarray:
        """(rows, inputs): the fitted rows that have them all."""
        columns = self.log.fitted_part().columns
        inputs = np.column_stack([columns[name] for name in self.structure.u])
        return inputs[~np.isnan(inputs).any(axis=1)]

    @cached_property
    def tied_inputs(self) -> list[int]:
        """The places of those that only move together."""
        return confounded_columns(self.complete_inputs - self.complete_inputs.mean(axis=0))

    @cached_property
    def input_terms(self) -> list[dict[str, Any]]:
        """The nonlinear terms that all the inputs have had enough levels to show."""
        levels = min(map(_levels, self.complete_inputs.T))
        found = [{"input_degree": degree} for degree in (2, 3) if levels > degree]
        turns = all(min((u < 0).mean(), (u > 0).mean()) > 0.05 for u in self.complete_inputs.T)
        return [*found, *([{"friction": True}] if turns and levels > 2 else [])]

    @cached_property
    def polynomials(self) -> list[dict[str, Any]]:
        """An input of two levels shows a nonlinear plant too, if it goes to and fro."""
        if not any(_levels(u) > 2 or _crossings(u) > 3 for u in self.complete_inputs.T):
            return []
        degrees = (2, 3) if self.equation_estimator.is_least_squares() else (2,)
        return [
            {"lag_degree": d, "cross_terms": crosses} for d in degrees for crosses in (False, True)
        ]

    @cached_property
    def equation_estimator(self) -> Estimator:
        """For polynomials and unstable plants, which an output-error fit cannot have."""
        return self._allowed([(self._least_squares, {})])[0]

    @cached_property
    def noise_estimator(self) -> Estimator | None:
        """Box–Jenkins, unless the data or the user's settings ask for something else."""
        if self.structure.offers or self.structure.lag_degree > 1:
            return None
        try:
            own = self._allowed([("rpem", {"structure": "bj", "passes": PASSES})])[0]
        except InputError:
            # The user's settings, such as bounds, are those of another estimator.
            return None
        return own if own.looks_ahead() and own.settings.get("structure") == "bj" else None

    @property
    def trackers(self) -> list[Estimator]:
        """For a series or a regression, the simplest first."""
        name = self.fixed.get("estimator", self._least_squares)
        has_lambda = "lam" in (declared_by("estimator", name) or {})
        options: list[_Named] = [
            (name, {"lam": lam} if has_lambda else {}) for lam in TRACKED_FACTORS
        ]
        return self._allowed(options if self.structure.offers else [*options, ("auto", {})])

    @cached_property
    def _output_estimator(self) -> Estimator:
        options: list[_Named] = [("rpem", {"passes": PASSES}), (self._least_squares, {})]
        return self._allowed(options[bool(self.structure.offers) :])[0]

    @property
    def _least_squares(self) -> str:
        offers = self.structure.offers
        return "ivrls" if "instruments" in offers else "wrls" if offers else "rls"

    def _refuse_hopeless(self) -> None:
        columns = self.log.fitted_part().columns
        for name, role in self.structure.roles.items():
            present = columns[name][~np.isnan(columns[name])]
            if np.iscomplexobj(present):
                raise InputError(
                    f"identify takes real columns, and '{name}' is complex. Fit it with an "
                    "ordinary run (data=file), and set the orders yourself."
                )
            if len(present) < FEWEST_ROWS:
                raise InputError(
                    f"Column '{name}' has {len(present)} values to fit, and identify needs "
                    f"{FEWEST_ROWS}. Record more rows, or lower data.holdout."
                )
            if role in ("data.y", "data.u") and np.ptp(present) == 0:
                remedy = "Check the column"
                if role == "data.u":
                    remedy += "; a step test must begin with a row from before the step"
                raise InputError(
                    f"Column '{name}' ({role}) never changes in the rows that are fitted, so "
                    f"there is nothing to learn from it. {remedy}."
                )

    def _is_step_test(self) -> bool:
        """After one step, only the rest before it tells the gain from the constant."""
        log, columns = self.log.fitted_part(), self.log.fitted_part().columns
        rests = np.isin(np.arange(log.rows), log.resting(self.structure))
        # A few rows are left for the input to get there.
        has_arrived = np.convolve(rests, np.ones(4))[: log.rows] == 0
        for name in self.structure.u:
            before, after = columns[name][rests], columns[name][has_arrived]
            if np.isnan(before).all() or np.isnan(after).all():
                return False
            change = abs(np.nanmean(after) - np.nanmean(before))
            if change <= _STEP_RATIO * max(np.nanstd(before), np.nanstd(after)):
                return False
        y = columns[self.structure.y]
        is_known = rests[[0, *log.starts]].all() and not np.isnan(y[rests]).all()
        return bool(is_known and np.nanstd(y[rests]) < 0.25 * np.nanstd(y))

    def _allowed(self, options: list[_Named]) -> list[Estimator]:
        """Those options that have all of the user's settings, with those laid over their own."""
        own = {
            name: v
            for k, v in self.fixed.items()
            for kind, name in [setting_of(k)]
            if kind == "estimator" and name
        }
        if name := self.fixed.get("estimator"):
            options = [(name, one[1]) for one in options if one[0] == name] or [(name, {})]
        suitable = [
            one for one in options if own.keys() <= (declared_by("estimator", one[0]) or {}).keys()
        ]
        made: dict[str, Estimator] = {}
        refusals = []
        for name, settings in suitable or options[:1]:
            settings = settings | own
            # Several passes would overrule a prior, and fit no drift.
            if "passes" not in own and (own.keys() & {"p0", "theta0"} or own.get("lam", 1) != 1):
                settings.pop("passes", None)
            try:
                estimator, _ = plugins_of(RunSpec(name, self.data, settings))
                made.setdefault(repr(estimator), estimator)
            except InputError as error:
                refusals.append(error)
        if not made:
            raise refusals[0]
        return list(made.values())


def _levels(values: np.ndarray) -> int:
    """In how many tenths of its range an input spends a fiftieth of its rows."""
    return int((np.histogram(values, 10)[0] > 0.02 * len(values)).sum())


def _crossings(values: np.ndarray) -> int:
    """How often it goes from the lowest third of its range to the highest, or back."""
    thirds = np.digitize(values, np.linspace(values.min(), values.max(), 4)[1:3])
    return int(np.count_nonzero(np.diff(thirds[thirds != 1])))
