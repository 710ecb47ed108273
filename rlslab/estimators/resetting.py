from typing import Any

import numpy as np

from rlslab.estimators.compiled import ConstrainedEstimator
from rlslab.estimators.forms import on_factor
from rlslab.inputs.rows import Shape
from rlslab.kernels.recursions.resetting import RESETTING
from rlslab.numerics.factors import factor_of
from rlslab.numerics.prior import Prior, as_matrix, covariance
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.clock import HALF_LIFE
from rlslab.settings import Setting, shown_in_editors

P_MAX_FOR_EXACT_START = 1e6
NOTICEABLE_SHARE = 0.3


@register("resetting")
@shown_in_editors
class Resetting(ConstrainedEstimator):
    """RLS that forgets only down to a limit, so that P stays bounded.

    With Ω the inverse of P, Ω∞ the inverse of `p_max` and e the prediction error, a step is

        Ω = λΩ + (1−λ)·Ω∞ + xxᵀ
        θ = θ + Ω⁻¹xe

    >>> Resetting(lam=0.5, p0=1, p_max=5).run([[0]] * 100, [0] * 100).trace_p[-1].round(9).item()
    5.0
    """

    windup_message = (
        "Covariance windup in {name} at step {step}: {lost} no longer determined. The regressors "
        "have stopped varying in some direction, and P has grown towards a bound so high that "
        "noise can cause large errors. Lower estimator.p_max to a few times the P that "
        "the estimator has on good data, or use auto."
    )

    p_max: Setting[Any] = covariance(
        None, "limit of P while the data carry no information; by default p0, or 1e6 if p0 is inf"
    )
    half_life: Setting[Any] = HALF_LIFE

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        floor = factor_of(self._floor(shape.n))
        return on_factor(RESETTING, self.prior(shape.n)).starting(floor=floor)

    def cautions(self, x: np.ndarray, P: np.ndarray | None) -> list[str]:
        if not self.follows_change() or P is None:
            return []
        # The floor's share of the information, in the direction where that is largest.
        share = np.linalg.eigvals(P @ self._floor(len(P)).information).real.max()
        if share < NOTICEABLE_SHARE:
            return []
        return [
            "P ends near its bound, so in some direction θ hardly follows the data. That is as it "
            "should be if the plant is idle. If it is not, the regressors are small or have a "
            "large offset: rescale or centre them, or raise estimator.p_max."
        ]

    def _floor(self, n: int) -> Prior:
        prior = self.prior(n)
        if self.p_max is not None:
            return Prior(prior.theta, as_matrix(self.p_max, n, self.label("p_max")))
        # A known parameter needs no floor, and any finite one leaves it as it is.
        bound = prior.P + np.diag(prior.known)
        return Prior(prior.theta, np.where(np.isinf(bound), P_MAX_FOR_EXACT_START, bound))
