from types import SimpleNamespace
from typing import Any

import numpy as np

from rlslab.estimators.base import Estimator
from rlslab.registry import register
from rlslab.settings import ScaledSetting, Setting, shown_in_editors


@register("lms")
@shown_in_editors
class LMS(Estimator):
    """Least mean squares: the cheapest adaptive filter.

    With the prediction error e,

        θ = θ + μ·x̄·e

    It diverges unless μ·‖x‖² mostly stays below 2. `auto` is 0.05 over the mean of ‖x‖².

    >>> LMS(mu=0.125).run([[2]], [8]).theta[-1]
    array([2.])
    """

    takes_complex = True

    mu: Setting[Any] = ScaledSetting(0.01, "step size μ", lambda energy: 0.05 / energy)

    def step(self, state: SimpleNamespace, x: np.ndarray, y: Any) -> None:
        state.theta += self.mu * (y - x @ state.theta) * x.conj()
