import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.compiled_bank import Engine, States
from rlslab.estimators.engines import CompiledEstimator, noise_variance, on_factor
from rlslab.estimators.factors import Factors, empty_factor
from rlslab.estimators.prior import prior_covariance
from rlslab.estimators.rows import Shape
from rlslab.kernels.factor import factor_field
from rlslab.kernels.window import WINDOW
from rlslab.registry import register
from rlslab.settings import integer

LARGEST_STATE = 2 << 30


@register("window")
class Window(CompiledEstimator):
    """Exact least squares on the last `window` steps.

    The prior counts as step 0, so it too leaves the window.

    >>> Window(window=2).run([[1], [1], [1]], [100, 2, 4]).theta[-1]
    array([3.])
    """

    p0 = prior_covariance()
    window = integer(200, "how many steps it remembers", at_least=1)

    def engine(self, shape: Shape) -> Engine:
        prior, m = self.prior(shape.n), shape.block or 1
        if self.window * m < shape.n:
            raise InputError(
                f"A window of {self.window} cannot determine {shape.n} parameters. "
                f"Make estimator.window at least {-(-shape.n // m)}."
            )
        longest = LARGEST_STATE // (8 * (factor_field(shape.n).size + m * (shape.n + 5)))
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

        return on_factor(
            WINDOW,
            prior,
            read_variances=variances,
            sizes={"length": self.window, "block": m},
            counters={"slot": self.window * m},
        ).starting(lap=empty_factor(shape.n))

    def prior_weight(self, steps: int) -> float:
        return float(steps <= self.window)
