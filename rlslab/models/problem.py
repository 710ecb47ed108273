"""A structure's samples, split into fitted and held-out rows, and an estimator run on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rlslab.estimators.base import Estimator
from rlslab.inputs.rows import Shape
from rlslab.inputs.samples import Samples
from rlslab.models.columns import MeasuredColumns, Ranges
from rlslab.models.simulation import Simulated, Simulator
from rlslab.models.structure import Structure
from rlslab.runtime.trace import Trace


@dataclass(frozen=True)
class Problem:
    structure: Structure
    samples: Samples
    fitted_rows: int
    log: MeasuredColumns | None = None
    """The columns that the samples were made of, if they did not come ready-made."""

    @classmethod
    def on(cls, log: MeasuredColumns, structure: Structure) -> "Problem":
        structure, fitted = log.centred(structure), max(log.fitted - log.first_row(structure), 0)
        return cls(structure, log.samples(structure), fitted, log)

    @cached_property
    def ranges(self) -> Ranges:
        return self.log.ranges(self.structure) if self.log else {}

    @property
    def is_separate(self) -> bool:
        """Are the rows after the fitted ones another record?"""
        return bool(self.log and self.log.validation is not None)

    @property
    def rest_rows(self) -> int:
        """From how many rows the plant's state of rest is known, if it starts from there."""
        return self.log.rest_rows(self.structure) if self.log and self.log.at_rest else 0

    @property
    def fitted(self) -> Samples:
        return self.samples.during(slice(self.fitted_rows))

    @property
    def held_out(self) -> Samples:
        return self.samples.during(slice(self.fitted_rows, None))

    def simulator(self, theta: np.ndarray) -> Simulator:
        """It treats gaps in the way that suits the fitted rows."""
        return Simulator(self.structure, self.ranges).suited_to(self.fitted.x, self.fitted.y, theta)

    def simulated(self, theta: np.ndarray, path: np.ndarray | None = None) -> list[Simulated]:
        """The fitted rows and the held-out ones.

        A model that drifts gives its estimate after each row as `path`, and each fitted row is
        then simulated with the estimate from before it.
        """
        simulator, fitted = self.simulator(theta), self.fitted
        x = fitted.x if self.is_separate else self.samples.x
        own, ahead = simulator.across(x, fitted.y, theta)
        if self.is_separate or path is not None:
            ahead = simulator.run(self.held_out.x, theta)
        if path is not None:
            # Its first estimates rest on too few rows to be simulated.
            start = min(max(len(path) // 10, 2 * path.shape[1]), len(path))
            output, guarded = simulator.run(fitted.x[start:], path[start - 1 : -1])
            own = Simulated(np.append([np.nan] * start, output), np.pad(guarded, (start, 0)))
        return [own, ahead]


def prepared(estimator: Estimator, structure: Structure) -> Estimator:
    """A fresh estimator for such rows, which knows their names."""
    shape = Shape(structure.size, None, structure.instrument_count)
    fresh = estimator.replace().prepared_for(shape, structure.offers, structure.arx)
    fresh.name_regressors(structure.names)
    return fresh


def accepted_inputs(estimator: Estimator, offers: frozenset[str]) -> frozenset[str]:
    """What the estimator gets of what the data offer; a noise variance wins over weights."""
    both = offers & estimator.accepts
    return both - {"weights"} if "noise_cov" in both else both


def run_on(estimator: Estimator, samples: Samples, **options: Any) -> Trace:
    """`estimator.run`, with whatever comes with the rows and is of use to it."""
    return estimator.run(samples.x, samples.y, **_extras(estimator, samples), **options)


def smoothed(estimator: Estimator, samples: Samples) -> Trace:
    """The same for `estimator.smooth`."""
    extras = _extras(estimator, samples) if estimator.can_smooth else {}
    return estimator.smooth(samples.x, samples.y, **extras)


def _extras(estimator: Estimator, samples: Samples) -> dict[str, Any]:
    offered = samples.offered
    return {name: offered[name] for name in accepted_inputs(estimator, frozenset(offered))}
