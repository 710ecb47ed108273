from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.compiled import CompiledEstimator
from rlslab.estimators.forms import on_factor
from rlslab.inputs.rows import Shape
from rlslab.kernels.factor import factor_field
from rlslab.kernels.recursions.window import WINDOW
from rlslab.numerics.factors import Factors, known_factor, noise_variance
from rlslab.numerics.prior import prior_covariance
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec, States
from rlslab.runtime.backends.windup import windup_start
from rlslab.settings import Setting, integer, shown_in_editors

LARGEST_STATE = 2 << 30


@register("window")
@shown_in_editors
class Window(CompiledEstimator):
    """Least squares on a sliding window of the latest rows.

    The estimate is exact for the last `window` steps, with weights if they are given. The prior
    counts as step 0, so it leaves the window too.

    >>> Window(window=2).run([[1], [1], [1]], [100, 2, 4]).theta[-1]
    array([3.])
    """

    accepts = frozenset({"weights"})
    windup_message = (
        "At step {step} the window no longer determines θ: {lost} no longer determined, because "
        "its rows are missing or their regressors have stopped varying. The estimate rests on the "
        "last few informative rows, and can be far off. Make estimator.window longer than such a "
        "stretch, or use auto."
    )

    p0: Setting[Any] = prior_covariance(1e4)
    window: Setting[int] = integer(200, "length of the window, in steps", at_least=1)

    @property
    def revision(self) -> int:
        return self._revision

    @revision.setter
    def revision(self, value: int) -> None:
        self._revision = value
        if value == 1:
            # Stored runs and streams ignored the weights that their data offered.
            vars(self)["accepts"] = frozenset()

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        prior, m = self.prior(shape.n), shape.block or 1
        if self.window * m < prior.unknowns:
            raise InputError(
                f"A window of {self.window} cannot determine {prior.unknowns} parameters. "
                f"Make estimator.window at least {-(-prior.unknowns // m)}."
            )
        longest = LARGEST_STATE // (8 * (factor_field(shape.n).size + m * (shape.n + 6)))
        if self.window > longest:
            raise InputError(
                f"A window of {self.window} with {shape.n} parameters needs over 2 GB. Make "
                f"estimator.window at most {longest}, or use rls with lambda = 1 − 2/window."
            )

        def variances(states: States) -> np.ndarray:
            factors, count = Factors(states["factor"]), states["count"].real
            penalty = np.where(states["full"] != 0, 0, prior.penalty(states["theta"]))
            sigma2 = noise_variance(factors.cost - penalty, count, count, factors.rank)
            return sigma2[:, None] * factors.variances()

        watch = windup_start(prior.P.diagonal().real, shape.n)
        return on_factor(
            WINDOW,
            prior,
            read_variances=variances,
            sizes={"length": self.window, "block": m},
            counters={"slot": self.window * m},
            known=prior.known,
        ).starting(lap=known_factor(prior), variances=1.0, **watch)

    def prior_weight(self, steps: int) -> float:
        return float(steps <= self.window)
