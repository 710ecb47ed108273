from typing import Any

import numpy as np

from rlslab.estimators.compiled import CompiledEstimator
from rlslab.inputs.rows import Shape
from rlslab.kernels.recursions import nlms
from rlslab.numerics.prior import as_vector
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.backends.windup import windup_start
from rlslab.settings import ScaledSetting, Setting, number, shown_in_editors


@register("nlms")
@shown_in_editors
class NLMS(CompiledEstimator):
    """Normalised least mean squares: cheap, but slow to converge.

    It keeps no matrix P, so a step costs only about n operations. With the prediction error e,

        θ = θ + μ·x·e/(eps + xᵀx)

    `eps=auto` is a hundredth of the mean of xᵀx over the first call, and then stays fixed.

    >>> NLMS(mu=0.5).run([[2]], [8]).theta[-1].round(3)
    array([2.])
    """

    windup_message = (
        "The input of {name} has faded at step {step}: {lost} no longer determined. Each step is "
        "divided by the input's power, so noise can now cause large errors. Raise "
        "estimator.eps to about a hundredth of the usual sum of squares of a row of x, or set it "
        "to auto."
    )

    mu: Setting[float] = number(
        0.1, "step size μ: larger follows faster, with more noise", above=0, below=2
    )
    eps: Setting[Any] = ScaledSetting(1e-6, "added to the divisor", lambda energy: energy / 100)

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        theta = as_vector(self.theta0, shape.n, self.label("theta0"))
        watch = windup_start(np.full(shape.n, np.inf), shape.n)
        return KernelSpec(nlms.NLMS, {"theta": theta, "mu": self.mu, "eps": self.eps, **watch})

    def cautions(self, x: np.ndarray, P: np.ndarray | None) -> list[str]:
        steps = x / np.sqrt(self.eps + (abs(x) ** 2).sum(axis=1, keepdims=True))
        # In the slowest direction, the first error has shrunk by about exp(−this).
        if self.mu * np.linalg.eigvalsh(steps.conj().T @ steps)[0] > 2:
            return []
        return [
            "nlms has not had time to converge in every direction, because the rows are few or "
            "the regressors are small, correlated or of unequal size. Raise estimator.mu, or "
            "use rls. Columns of unequal size, or with offsets, also need scaling and centring."
        ]
