"""An estimator plugin with P and λ.

Try: python -m rlslab plugins=[examples/capped_rls.py] estimator=capped_rls lambda=0.99
"""

from types import SimpleNamespace

import numpy as np

import rlslab
from rlslab.settings import number


@rlslab.register("capped_rls")
class CappedRLS(rlslab.Estimator):
    """Recursive least squares that stops forgetting while P is large.

    K = P·x/(λ + x·P·x),  θ += K·e,  P = (P − K·xᵀP)/λ,  with λ = 1 while tr(P) > cap.
    """

    lam = rlslab.forgetting()
    p0 = rlslab.prior_covariance()
    cap = number(1e6, "the tr(P) above which nothing is forgotten", above=0)

    def step(self, state: SimpleNamespace, x: np.ndarray, y: float) -> None:
        lam = self.lam if np.trace(state.P) <= self.cap else 1.0
        Px = state.P @ x
        spread = lam + x @ Px
        state.gain = Px / spread
        state.theta += state.gain * (y - x @ state.theta)
        state.P = (state.P - np.outer(Px, Px) / spread) / lam
