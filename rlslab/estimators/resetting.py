import numpy as np

from rlslab.estimators.compiled_bank import Engine
from rlslab.estimators.engines import ForgettingEstimator, on_factor
from rlslab.estimators.factors import factor_of
from rlslab.estimators.prior import Prior, as_matrix, covariance
from rlslab.estimators.rows import Shape
from rlslab.kernels.bounded import RESETTING
from rlslab.registry import register

P_MAX_FOR_EXACT_START = 1e6


@register("resetting")
class Resetting(ForgettingEstimator):
    """Forgets towards a floor, so that P stays bounded.

    Ω = λΩ + (1−λ)·Ω∞ + xxᵀ,  θ += Ω⁻¹xe,  with Ω∞ the inverse of `p_max`.

    >>> Resetting(lam=0.5, p0=1, p_max=5).run([[0]] * 100, [0] * 100).trace_p[-1].round(9).item()
    5.0
    """

    winds_up = False

    p_max = covariance(None, "what P tends to while idle; by default p0, or 1e6 when that is inf")

    def engine(self, shape: Shape) -> Engine:
        prior = self.prior(shape.n)
        p_max = np.where(np.isinf(prior.P), P_MAX_FOR_EXACT_START, prior.P)
        if self.p_max is not None:
            p_max = as_matrix(self.p_max, shape.n, self.label("p_max"))
        return on_factor(RESETTING, prior).starting(floor=factor_of(Prior(prior.theta, p_max)))
