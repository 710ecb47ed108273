"""Which model suits a log: a plant's by simulation, and that of a series by prediction."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlslab.analysis.candidates import Candidate, rms
from rlslab.analysis.orders import OrderChoices, OrderScan
from rlslab.errors import InputError, RlslabError
from rlslab.progress import Progress
from rlslab.result import Note
from rlslab.selection.challengers import Challenge
from rlslab.selection.plants import PlantSearch, Scored
from rlslab.selection.search_space import SearchSpace

RUNNERS_UP = 4
MOST_LAGS = 24
ABOUT_AS_GOOD = 1.01
"""Noise that no model predicts makes up most of a one-step error, so small gains count."""


class Choice(NamedTuple):
    chosen: Scored
    others: Sequence[Scored]
    """By their error."""
    criterion: str
    notes: Sequence[Note] = ()

    @property
    def runners_up(self) -> list[Scored]:
        """The best of each of a few sizes, with one that is simpler than the chosen if any is."""
        by_size: dict[int, Scored] = {}
        for one in self.others:
            by_size.setdefault(one.candidate.size, one)
        best = list(by_size.values()) if len(by_size) >= RUNNERS_UP else self.others
        simpler = [one for one in best if one.candidate.size < self.chosen.candidate.size][:1]
        kept = [one for one in best if one not in simpler][: RUNNERS_UP - len(simpler)]
        return sorted(kept + simpler, key=lambda one: one.error)


def choose(space: SearchSpace, progress: Progress) -> Choice:
    if not space.structure.u:
        tracker, *trackers = _trackers(space, progress)
        return Choice(tracker, trackers, "prediction error")
    search = PlantSearch(space, progress)
    chosen, *others = search.ranked()
    notes = [*search.limits(chosen)]
    if winner := Challenge(search, chosen).winner():
        others = [one for one in (chosen, *others) if one is not winner[0]]
        chosen, notes = winner[0], [winner[1]]
    if space.log.at_rest and not space.data.at_rest:
        message = "The log is a step test, so the plant is taken to start from rest."
        notes.append(Note("at_rest", message, is_warning=False))
    if not chosen.splits:
        # An unstable model has no score of simulation to compare the others with.
        return Choice(chosen, [], "prediction error", notes)
    return Choice(chosen, others, "simulation error", notes)


def _trackers(space: SearchSpace, progress: Progress) -> list[Scored]:
    """The chosen candidate, then the others by their error.

    An innovation is an error on a row that the estimator has not seen, so no rows are set aside.
    """
    log, structure, estimators = space.log.fitted_part(), space.structure, space.trackers
    highest = min(MOST_LAGS, log.rows // 20) if "na" in space.open else 0
    orders = OrderChoices(range(structure.na, max(highest, structure.na) + 1))
    scan = OrderScan(log, structure, orders)
    # A moving level imitates many lags, so the short models are tried whatever the scan says.
    lags = {*orders.na[:3], *(scan.best(one).na for one in (orders.up_to(8), orders))}
    candidates = [
        Candidate(replace(structure, na=na), one) for na in sorted(lags) for one in estimators
    ]
    errors, refusal = [], ""
    for done, candidate in enumerate(candidates):
        progress(done, len(candidates))
        try:
            innovations = candidate.fit(log).innovations()
            errors.append((candidate, np.append([np.nan] * candidate.structure.lags, innovations)))
        except RlslabError as error:
            refusal = refusal or str(error)
    if not errors:
        raise InputError(f"No model could be fitted. {refusal}")
    start = max(log.rows // 10, min(max(lags) + 3 * errors[-1][0].size, log.rows // 2))
    common = np.logical_and.reduce([~np.isnan(series[start:]) for _, series in errors])
    rows = common if common.any() else slice(None)
    floor = 1e-7 * float(np.nanstd(log.columns[structure.y]))
    scored = [Scored(one, math.hypot(rms(series[start:][rows]), floor)) for one, series in errors]
    chosen = next(s for s in scored if s.error <= ABOUT_AS_GOOD * min(one.error for one in scored))
    return [chosen, *sorted((one for one in scored if one is not chosen), key=lambda s: s.error)]
