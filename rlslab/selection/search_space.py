"""What `identify` is free to choose, given the log and what the user has fixed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rlslab.analysis.candidates import PASSES, Candidate
from rlslab.analysis.orders import OrderChoices
from rlslab.analysis.regressors import feedback_shares
from rlslab.data.file import File
from rlslab.errors import InputError
from rlslab.estimators.base import Estimator
from rlslab.job import plugins_of
from rlslab.keys import setting_of
from rlslab.models.columns import MeasuredColumns
from rlslab.progress import Progress
from rlslab.registry import declared_by
from rlslab.result import Note, RunSpec
from rlslab.selection.disturbance import despite_drift
from rlslab.selection.plants import Options, Polynomial, Scored, Selection, demeans
from rlslab.selection.series import select_tracker

FEWEST_ROWS = 20
TRACKED_FACTORS = (1.0, 0.999, 0.995, 0.99, 0.98, 0.95, 0.9)
# An input is a step if its change is this many times its spread before and after.
_STEP_RATIO = 10

_DRIFT = (
    "The output also drifts slowly, in a way that the inputs do not explain. The model treats the "
    "drift as noise, so that it does not distort the gain and the time constants. A simulation "
    "cannot follow the drift, which lowers the fit. If its cause was logged, add that column to "
    "data.u."
)

_Named = tuple[str, dict[str, Any]]


@dataclass
class SearchOutcome:
    """What was learnt of the log, besides the ranking."""

    log: MeasuredColumns
    criterion: str
    notes: list[Note] = field(default_factory=list)

    def settings(self, candidate: Candidate) -> dict[str, Any]:
        """Those of `data=file` that give this candidate."""
        settings = {key: candidate.structure.settings[key] for key in SearchSpace.OPEN}
        return settings | {"at_rest": self.log.at_rest, "demean": demeans(candidate, self.log)}


class SearchSpace:
    OPEN = ("na", "nb", "nk", "lag_degree", "cross_terms")
    """The settings of the data that are chosen unless they are fixed."""

    def __init__(self, data: File, fixed: Mapping[str, Any]) -> None:
        self.data, self.fixed = data, fixed
        given = {name: fixed[key] for name in self.OPEN if (key := f"data.{name}") in fixed}
        is_polynomial = given.get("cross_terms") is True or given.get("lag_degree", 1) != 1
        # The smallest model that is allowed, which also checks those settings.
        needed = {"na": int(is_polynomial or not (data.intercept or data.x or data.u))}
        needed |= {"lag_degree": 2} if given.get("cross_terms") is True else {}
        self.structure = data.replace(**needed | given).structure()
        self._given = given.keys()
        for key, value in fixed.items():
            if setting_of(key)[0] == "estimator" and value == "best":
                raise InputError(f"identify does its own search. Leave out {key}=best.")

    def ranked(
        self, log: MeasuredColumns, progress: Progress
    ) -> tuple[list[Scored], SearchOutcome]:
        """The chosen candidate first."""
        columns, structure = log.fitted_part().columns, self.structure
        self._refuse_hopeless(columns)
        if not structure.u:
            orders = self._orders(log.fitted, least_delay=0)
            ranked = select_tracker(log, structure, orders, self._trackers(), progress)
            return ranked, SearchOutcome(log, "prediction error")
        notes = []
        if not self.fixed.keys() & {"data.at_rest", "data.demean", "data.intercept"}:
            log = replace(log, at_rest=self._is_step_test(log))
        if log.at_rest and not self.data.at_rest:
            message = "The log is a step test, so the plant is taken to start from rest."
            notes.append(Note("at_rest", message, is_warning=False))
        structure = replace(structure, intercept=structure.intercept and not log.at_rest)
        inputs = [columns[name] for name in structure.u]
        in_loop = bool(structure.reference) or any(feedback_shares(columns[structure.y], inputs))
        # In a loop, a model without delay could fit the controller in place of the plant, and a
        # simulation favours the wrong model, since the input carries some of the noise.
        by_simulation = not in_loop or bool(structure.offers)
        estimators = self._plant_estimators(in_loop)
        options = Options(
            self._orders(log.fitted, least_delay=int(in_loop)),
            estimators,
            self._polynomials(estimators[-1]),
            by_simulation,
            avoids_slow_modes=by_simulation,
        )
        criterion = "simulation error" if by_simulation else "prediction error"
        ranked = Selection(log, structure, options, progress).ranked()
        if not (in_loop or log.at_rest) and (noise_models := self._box_jenkins()):
            options = Options(options.orders, noise_models, options.polynomials[:1], False)
            selection = Selection(log, structure, options, progress)
            if steadier := despite_drift(ranked[0].candidate, selection):
                ranked, criterion = steadier, "prediction error"
                notes.append(Note("drift", _DRIFT))
        return ranked, SearchOutcome(log, criterion, notes)

    def _refuse_hopeless(self, columns: Mapping[str, np.ndarray]) -> None:
        structure = self.structure
        for name, role in structure.sources.items():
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

    def _is_step_test(self, log: MeasuredColumns) -> bool:
        """After one step, only the rest before it tells the gain from the constant."""
        rest, columns = len(log.resting(self.structure)), log.fitted_part().columns
        for name in self.structure.u:
            # A few rows are left for the input to get there.
            before, after = columns[name][:rest], columns[name][rest + 3 :]
            if np.isnan(before).all() or np.isnan(after).all():
                return False
            change = abs(np.nanmean(after) - np.nanmean(before))
            if change <= _STEP_RATIO * max(np.nanstd(before), np.nanstd(after)):
                return False
        y = columns[self.structure.y]
        return not np.isnan(y[:rest]).all() and np.nanstd(y[:rest]) < 0.25 * np.nanstd(y)

    def _orders(self, rows: int, least_delay: int) -> OrderChoices:
        structure, usual = self.structure, OrderChoices.for_rows(rows, len(self.structure.u))
        if not structure.u:
            usual = replace(
                usual, na=range(structure.na, max(min(24, rows // 20), structure.na) + 1)
            )
        usual = replace(usual, nk=tuple(one[least_delay:] for one in usual.nk))
        fixed: dict[str, Any] = {
            "na": range(structure.na, structure.na + 1),
            "nb": tuple(range(nb, nb + 1) for nb in structure.nb),
            "nk": tuple(range(nk, nk + 1) for nk in structure.nk),
        }
        return replace(usual, **{key: fixed[key] for key in fixed.keys() & self._given})

    def _polynomials(self, estimator: Estimator) -> list[Polynomial]:
        structure = self.structure
        degrees = [1, 2, 3] if estimator.is_least_squares() else [1, 2]
        degrees = [structure.lag_degree] if "lag_degree" in self._given else degrees
        crosses = [structure.cross_terms] if "cross_terms" in self._given else [False, True]
        return [Polynomial(d, cross) for d in degrees for cross in crosses if d > 1 or not cross]

    def _plant_estimators(self, in_loop: bool) -> list[Estimator]:
        offers, refined = self.structure.offers, {"passes": PASSES}
        if offers:
            return self._allowed([("ivrls" if "instruments" in offers else "wrls", {})])
        structures = ("bj", "oe", "armax") if in_loop else ("oe",)
        options: list[_Named] = [("rpem", {"structure": one, **refined}) for one in structures]
        return self._allowed([*options, ("rls", {})])

    def _box_jenkins(self) -> list[Estimator]:
        """Empty if the data or the user's settings ask for something else."""
        if self.structure.offers:
            return []
        allowed = self._allowed([("rpem", {"structure": "bj", "passes": PASSES})])
        return [e for e in allowed if e.looks_ahead() and e.settings.get("structure") == "bj"]

    def _trackers(self) -> list[Estimator]:
        offers = self.structure.offers
        name = "ivrls" if "instruments" in offers else "wrls" if offers else "rls"
        name = self.fixed.get("estimator", name)
        has_lambda = "lam" in (declared_by("estimator", name) or {})
        options: list[_Named] = [
            (name, {"lam": lam} if has_lambda else {}) for lam in TRACKED_FACTORS
        ]
        return self._allowed(options if offers else [*options, ("auto", {})])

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
