"""Choosing a plant's model when its output also drifts, as it does with the ambient temperature.

A simulation's error then rewards models that imitate the drift with a slow pole or a nonlinear
term, and whose gain is far off. A Box–Jenkins model leaves the drift to its noise model.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rlslab.analysis.candidates import Candidate, Fit
from rlslab.errors import RlslabError
from rlslab.models.columns import MeasuredColumns
from rlslab.numerics.autoregression import Autoregression
from rlslab.selection.plants import Scored, Selection, fit_of

FEWEST_INDEPENDENT_ERRORS = 40
"""Errors so slow that the log holds fewer independent ones are a drift."""
# Only a response that varies this much faster than the drift can be told from it.
_SEPARATION = 3
_SAME_GAIN = 0.1
_CLEARLY_LOWER = 0.8


def despite_drift(chosen: Candidate, selection: Selection) -> list[Scored] | None:
    """The ranking of `selection`'s Box–Jenkins models, if a drift has misled the first choice."""
    try:
        with np.errstate(all="ignore"):
            own = _Simulation(chosen, selection.log)
            if not (own.has_slow_mode or _Simulation(selection.first_guess(), own.log).drifts):
                return None
            ranked = selection.ranked()
            other = _Simulation(ranked[0].candidate, own.log)
            # Terms that are really there also explain some of the fast part of the errors.
            is_real = own.fast_variance < _CLEARLY_LOWER * other.fast_variance
            return ranked if other.drifts and not is_real and not own.agrees_with(other) else None
    except RlslabError:
        return None


@dataclass(frozen=True)
class _Simulation:
    """Of a candidate, through the fitted rows."""

    candidate: Candidate
    log: MeasuredColumns

    @cached_property
    def _fit(self) -> Fit:
        return fit_of(self.candidate, self.log)

    @cached_property
    def _misses(self) -> np.ndarray:
        return self._fit.simulation_errors()

    @property
    def fast_variance(self) -> float:
        """Of the part of its errors that earlier ones do not predict."""
        after_the_start = self._misses[len(self._misses) // 10 :]
        return Autoregression.of(np.diff(after_the_start)).variance

    @property
    def has_slow_mode(self) -> bool:
        return self._fit.handicap > 1

    @property
    def drifts(self) -> bool:
        output = self._fit.problem.course.y - self._misses
        response, errors = (Autoregression.of(v - np.nanmean(v)) for v in (output, self._misses))
        least = max(self.log.rows / FEWEST_INDEPENDENT_ERRORS, _SEPARATION * response.redundancy)
        return errors.redundancy > least

    def agrees_with(self, other: "_Simulation") -> bool:
        is_alike = self.candidate.structure.settings == other.candidate.structure.settings
        own, others = self._fit.dynamics.gains, other._fit.dynamics.gains
        return is_alike and np.allclose(own, others, rtol=_SAME_GAIN, atol=0)
