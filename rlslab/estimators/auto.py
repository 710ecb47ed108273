from typing import Any

import numpy as np

from rlslab.estimators.compiled import CompiledEstimator
from rlslab.kernels.arguments import Outputs
from rlslab.kernels.recursions.auto.likelihood import REFEREES
from rlslab.registry import register
from rlslab.runtime.auto_forms import blended_form, first_form
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.prior import prior_covariance
from rlslab.runtime.rows import Rows, Shape
from rlslab.runtime.smoothing import Smoothed, both_ways
from rlslab.settings import Setting, integer, number, shown_in_editors


@register("auto")
@shown_in_editors
class Auto(CompiledEstimator):
    """Follows changing parameters without any tuning.

    It runs many estimators side by side, and averages them with weights that follow how well each
    predicts. Some are least squares, with memories 1/(1−λ) from about n steps to unlimited. The
    others are Kalman filters for random walks in which each parameter has its own rate.

    >>> trace = Auto().run([[1]] * 400, [0.1, -0.1] * 150 + [5.1, 4.9] * 50)
    >>> trace.theta[-1].round(1), bool(trace.signals["effective_lambda"][305] < 0.9)
    (array([5.]), True)
    """

    signal = "effective_lambda"
    can_smooth = True

    p0: Setting[Any] = prior_covariance(np.inf)
    members: Setting[int] = integer(
        18, "number of forgetting factors that it combines", at_least=3, at_most=100
    )
    longest: Setting[float] = number(
        3e4, "longest finite memory among those forgetting factors, in steps", at_least=100
    )

    def smooth_rows(self, rows: Rows, filtered: Outputs) -> Smoothed:
        return both_ways(self.make_backend(rows.shape, 1), self.prior(rows.shape.n), rows, filtered)

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        prior = self.prior(shape.n)
        shortest = min(1 + shape.n / (2 * (shape.block or 1)), self.longest)
        lams = [*(1 - 1 / np.geomspace(max(shortest, 2), self.longest, self.members - 1)), 1.0]
        # λ = 1 stands for all longer memories too, and starts with the weight of several.
        weights = np.append(np.ones(self.members - 1), self.members / 2)
        weighing = {
            **dict.fromkeys(("weights", "votes"), weights / weights.sum()),
            "referee_weights": 1 / REFEREES,
            "lams": lams,
            "signal": np.average(lams, weights=weights),
        }
        if self.revision == 1:
            return first_form(prior, self.members).starting(**weighing)
        return blended_form(prior, self.members, self.revision).starting(**weighing)

    @property
    def drift(self) -> Any:
        """The standard deviation of each parameter's change in one step, (n,). None before data.

        It is 0 where the data show no change. For a constant column, it refers to the level of y
        at the means of the regressors.
        """
        drift = self._backend.drift() if self._backend else None
        return None if drift is None else drift[0]
