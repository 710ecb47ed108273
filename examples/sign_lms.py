"""An estimator plugin. Try: python -m rlslab plugins=[examples/sign_lms.py] estimator=sign_lms"""

from types import SimpleNamespace

import numpy as np

import rlslab
from rlslab.settings import number


@rlslab.register("sign_lms")
class SignLMS(rlslab.Estimator):
    """Least mean squares on the sign of the error, so that a spike counts like any error.

    θ += μ·sign(e)·x.
    """

    mu = number(0.01, "step size μ", above=0)

    def step(self, state: SimpleNamespace, x: np.ndarray, y: float) -> None:
        state.theta += self.mu * np.sign(y - x @ state.theta) * x
