import functools
from typing import Any

import numpy as np

from rlslab.estimators.compiled import CompiledEstimator
from rlslab.kernels.arguments import Outputs
from rlslab.kernels.recursions.mixture import MIXTURE, REFEREES
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec, States
from rlslab.runtime.factors import Factors, factor_of, known_factor
from rlslab.runtime.prior import prior_covariance
from rlslab.runtime.rows import Rows, Shape
from rlslab.runtime.smoothing import Smoothed, both_ways
from rlslab.settings import Setting, integer, number, shown_in_editors


@register("auto")
@shown_in_editors
class Auto(CompiledEstimator):
    """Needs no λ: mixes a filter bank by how well its members predict.

    θ = Σ wᵢ·θᵢ over members with memories 1/(1−λᵢ) from about n steps to for ever.

    >>> trace = Auto().run([[1]] * 400, [0.1, -0.1] * 150 + [5.1, 4.9] * 50)
    >>> trace.theta[-1].round(1), bool(trace.signals["effective_lambda"][305] < 0.9)
    (array([5.]), True)
    """

    signal = "effective_lambda"
    can_smooth = True

    p0: Setting[Any] = prior_covariance(np.inf)
    members: Setting[int] = integer(18, "how many estimators are mixed", at_least=3, at_most=100)
    longest: Setting[float] = number(3e4, "the longest finite memory, in steps", at_least=100)

    def smooth_rows(self, rows: Rows, filtered: Outputs) -> Smoothed:
        return both_ways(self.make_backend(rows.shape, 1), self.prior(rows.shape.n), rows, filtered)

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        prior = self.prior(shape.n)
        shortest = min(1 + shape.n / (2 * (shape.block or 1)), self.longest)
        lams = [*(1 - 1 / np.geomspace(max(shortest, 2), self.longest, self.members - 1)), 1.0]
        # λ = 1 stands for all longer memories too, and starts with the weight of several.
        weights = np.append(np.ones(self.members - 1), self.members / 2)
        start = {
            **dict.fromkeys(("theta", "thetas"), prior.theta),
            **dict.fromkeys(("weights", "votes"), weights / weights.sum()),
            "referee_weights": 1 / REFEREES,
            "factors": factor_of(prior),
            "lams": lams,
            "signal": np.average(lams, weights=weights),
            **dict.fromkeys(("lowest", "levels"), np.inf),
            "p_limit": prior.P.diagonal().real.max(),
            "challenger": known_factor(prior),
        }
        sizes = {"members": self.members, "revision": self.revision}
        return KernelSpec(MIXTURE, start, _mixed_p, sizes=sizes)


def _mixed_p(states: States) -> np.ndarray:
    factors, weights = states["factors"], states["weights"].real
    members = (w[:, None, None] * Factors(factors[:, i]).p() for i, w in enumerate(weights.T))
    return functools.reduce(np.add, members)
