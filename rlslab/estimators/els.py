from collections.abc import Sequence
from typing import Any

import numpy as np

from rlslab.estimators.compiled import ForgettingEstimator
from rlslab.estimators.forms import on_factor
from rlslab.inputs.rows import Shape
from rlslab.kernels.recursions.els import EXTENDED
from rlslab.numerics.filters import NoiseModel
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.clock import HALF_LIFE
from rlslab.settings import Setting, integer, shown_in_editors


@register("els")
@shown_in_editors
class ELS(ForgettingEstimator):
    """Extended least squares, with a moving-average noise model.

    It estimates an ARMAX model by running `rls` with the last `nc` residuals as further regressors.
    θ holds the regressors' parameters, followed by the noise parameters c1, c2, …. If `theta0` and
    `p0` are lists, they must cover both.

    >>> ELS(nc=1).run([[1, 0], [0, 1]], [1, 2]).names
    ('theta1', 'theta2', 'c1')
    """

    takes_blocks = False
    takes_complex = False
    assumes_white_noise = False
    predicts_from_memory = True

    nc: Setting[int] = integer(
        2, "number of past residuals in the noise model", at_least=1, at_most=1000
    )
    half_life: Setting[Any] = HALF_LIFE

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        return on_factor(EXTENDED, self.prior(shape.n + self.nc), sizes={"nc": self.nc})

    def noise_model(self) -> NoiseModel:
        return NoiseModel(c=self.theta[-self.nc :])

    def equation_errors(self, innovations: np.ndarray) -> np.ndarray:
        return np.convolve(innovations, [1, *self.theta[-self.nc :]])[: len(innovations)]

    def parameter_names(self, regressors: Sequence[str]) -> tuple[str, ...]:
        # The columns of a file without a header are also called c1, c2, ….
        prefix = "noise_c" if any(f"c{i + 1}" in regressors for i in range(self.nc)) else "c"
        return (*regressors, *(f"{prefix}{i + 1}" for i in range(self.nc)))
