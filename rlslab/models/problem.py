"""A structure's regression on some data: the rows to fit, and those that are only scored."""

from dataclasses import dataclass, field, replace

import numpy as np

from rlslab.models.log import Log, Ranges
from rlslab.models.simulation import Simulated, Simulator
from rlslab.models.structure import Regression, Structure


@dataclass(frozen=True)
class Problem:
    structure: Structure
    regression: Regression
    fitted_rows: int
    ranges: Ranges = field(default_factory=dict)
    is_separate: bool = False
    """The rows after the fitted ones are another record."""
    rest_rows: int = 0
    """From how many rows the plant's state of rest is known, if it starts from there."""

    @classmethod
    def on(cls, log: Log, structure: Structure) -> "Problem":
        structure, fitted = log.centred(structure), max(log.fitted - log.first_row(structure), 0)
        return cls(structure, log.regression(structure), fitted).behind(log)

    def behind(self, log: Log) -> "Problem":
        """With what only the log that these rows come from can tell."""
        return replace(
            self,
            ranges=log.ranges(self.structure),
            is_separate=log.validation is not None,
            rest_rows=log.rest_rows(self.structure) if log.at_rest else 0,
        )

    @property
    def fitted(self) -> Regression:
        return self.regression.during(slice(self.fitted_rows))

    @property
    def held_out(self) -> Regression:
        return self.regression.during(slice(self.fitted_rows, None))

    def simulator(self, theta: np.ndarray) -> Simulator:
        """It treats gaps in the way that suits the fitted rows."""
        x, y, _ = self.fitted
        return Simulator(self.structure, self.ranges).suited_to(x, y, theta)

    def simulated(self, theta: np.ndarray, path: np.ndarray | None = None) -> list[Simulated]:
        """The fitted rows and the held-out ones.

        A model that drifts gives its estimate after each row as `path`, and each fitted row is
        then simulated with the estimate from before it.
        """
        simulator, fitted = self.simulator(theta), self.fitted
        x = fitted.x if self.is_separate else self.regression.x
        own, ahead = simulator.across(x, fitted.y, theta)
        if self.is_separate or path is not None:
            ahead = simulator.run(self.held_out.x, theta)
        if path is not None:
            # Its first estimates rest on too few rows to be simulated.
            start = min(max(len(path) // 10, 2 * path.shape[1]), len(path))
            output, guarded = simulator.run(fitted.x[start:], path[start - 1 : -1])
            own = Simulated(np.append([np.nan] * start, output), np.pad(guarded, (start, 0)))
        return [own, ahead]
