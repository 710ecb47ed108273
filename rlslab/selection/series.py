"""Choosing the lags and the estimator of a series or a regression, by its one-step errors."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rlslab.analysis.candidates import Candidate, Fit, rms
from rlslab.analysis.orders import OrderChoices, OrderScan
from rlslab.errors import InputError, RlslabError
from rlslab.estimators.base import Estimator
from rlslab.models.columns import MeasuredColumns
from rlslab.models.problem import Problem
from rlslab.models.structure import Structure
from rlslab.progress import Progress
from rlslab.selection.plants import Scored, demeans

ABOUT_AS_GOOD = 1.01
"""Noise that no model predicts makes up most of a one-step error, so small gains count."""


def select_tracker(
    log: MeasuredColumns,
    structure: Structure,
    orders: OrderChoices,
    estimators: Sequence[Estimator],
    progress: Progress,
) -> list[Scored]:
    """The chosen candidate, then the others by their error. `estimators` has the simplest first.

    An innovation is an error on a row that the estimator has not seen, so no rows are set aside.
    """
    log = log.fitted_part()
    scan = OrderScan(log, structure, orders)
    # A moving level imitates many lags, so the short models are tried whatever the scan says.
    lags = {*orders.na[:3], *(scan.best(one).na for one in (orders.up_to(8), orders))}
    candidates = [
        Candidate(replace(structure, na=na), one) for na in sorted(lags) for one in estimators
    ]
    errors, refusal = [], ""
    for done, candidate in enumerate(candidates):
        progress(done, len(candidates))
        own = replace(log, demean=demeans(candidate, log))
        try:
            innovations = Fit(
                Problem.on(own, candidate.structure), candidate.estimator
            ).innovations()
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
