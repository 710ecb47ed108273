from dataclasses import replace
from typing import Any

import numpy as np

from rlslab.estimators import forms
from rlslab.estimators.compiled import ConstrainedEstimator
from rlslab.estimators.hooks import Outlook
from rlslab.inputs.rows import Rows, Shape
from rlslab.kernels.arguments import Outputs
from rlslab.kernels.recursions.dense import JOSEPH
from rlslab.kernels.recursions.qr import DRIFTING_QR
from rlslab.numerics.factors import Factors, eigen_root
from rlslab.numerics.prior import Prior, as_matrix, covariance
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.clock import HALF_LIFE, Q_PER, Clock
from rlslab.runtime.estimates import Reading
from rlslab.runtime.messages import WINDUP_CAUSE
from rlslab.runtime.smoothing import Smoothed, TwoFilters
from rlslab.settings import Setting, number, shown_in_editors, to_array


@register("kalman")
@shown_in_editors
class Kalman(ConstrainedEstimator):
    """The Kalman filter, for constant parameters or a random walk.

    Q is the covariance of the parameters' change in one step, and R that of the noise. With the
    regressors A, one row for each measurement, a step is

        P = P/λ + Q
        K = PAᴴ(R + APAᴴ)⁻¹
        θ = θ + K(y − Aθ)
        P = (I − KA)P(I − KA)ᴴ + KRKᴴ

    With `q_per`, Q is multiplied by the time since the last row, over `q_per`.

    >>> Kalman(p0=1, r=3).run([[1]], [8]).theta[-1]
    array([2.])
    """

    accepts = frozenset({"noise_cov"})
    can_smooth = True
    per_component = frozenset({"r"})
    windup_message = WINDUP_CAUSE + "Use auto, a lambda nearer to 1, or a smaller estimator.q."

    q: Setting[Any] = covariance(
        0.0, "covariance Q of the parameters' change per step", singular=True
    )
    r: Setting[Any] = covariance(1.0, "noise covariance R, unless the data supply their own")
    r_scale: Setting[float] = number(
        1.0, "multiplies R, also one from the data; shows the effect of a wrong R", above=0
    )
    half_life: Setting[Any] = HALF_LIFE
    q_per: Setting[Any] = Q_PER

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        prior, q = self.prior(shape.n), as_matrix(self.q, shape.n, self.label("q"))
        self._noise_cov(None, shape.block or 1)
        spec = _drifting_form(prior, q, Clock.of(self)) if q.any() else forms.stable_form(prior)
        return replace(spec, noise_cov=self._noise_cov)

    def _noise_cov(self, given: np.ndarray | None, m: int) -> np.ndarray:
        if given is None:
            given = as_matrix(self.r, m, self.label("r"), "components in a measurement")[None, None]
        return given if self.r_scale == 1 else self.r_scale * given

    def smooth_rows(self, rows: Rows, filtered: Outputs, reading: Reading | None) -> Smoothed:
        n, constraints = rows.shape.n, self._constraints_for(rows.shape)
        drift = _root(as_matrix(self.q, n, self.label("q")))
        filters = TwoFilters(self.prior(n), self.lam, drift, Clock.of(self), constraints, reading)
        return filters.smooth(rows, self._noise_cov(rows.noise_cov, rows.y.shape[2]))

    def assumed_drift(self, covariance: np.ndarray, clock: Clock | None) -> Outlook:
        q = as_matrix(self.q, len(covariance), self.label("q"))
        q = q / clock.rows_in(clock.q_per) if clock and clock.q_per else q
        # Its covariance already allows for the lag that forgetting leaves.
        drift = q + super().assumed_drift(covariance, clock).drift / 2
        return Outlook(covariance, drift, float(self._noise_cov(None, 1).real.item()))

    def knows_noise(self, offers: frozenset[str]) -> bool:
        return True

    def follows_change(self) -> bool:
        return super().follows_change() or bool(to_array(self.q).any())

    def can_wind_up(self) -> bool:
        return self.follows_change()

    def is_least_squares(self) -> bool:
        return not (to_array(self.q).any() or self._has_shared_settings())

    def prior_weight(self, steps: int) -> float:
        return 0.0 if to_array(self.q).any() else super().prior_weight(steps)

    def remarks(self, offers: frozenset[str]) -> list[str]:
        if "noise_cov" in offers and self.r != Kalman.r.default:
            return [
                "The data give their own noise covariance, so estimator.r is unused. "
                "To scale it, set estimator.r_scale."
            ]
        return []


def _drifting_form(prior: Prior, q: np.ndarray, clock: Clock | None) -> KernelSpec:
    # A long gap is like the exact start: a dense P would lose its digits.
    if not (prior.is_exact or clock):
        return KernelSpec(
            JOSEPH,
            {"theta": prior.theta, "P": prior.P, "Q": q},
            lambda states: states["P"],
            lambda states: np.einsum("cii->ci", states["P"]).real,
        )
    columns = _root(q)
    return forms.on_factor(
        DRIFTING_QR,
        prior,
        sizes={"rank": len(columns)},
        read_variances=lambda states: Factors(states["factor"]).variances(),
    ).starting(drift=columns, drift_share=1.0)


def _root(q: np.ndarray) -> np.ndarray:
    """The columns of a G with G·Gᴴ = Q, as many as its rank."""
    root, values = eigen_root(q)
    return root.T[values > 1e-14]
