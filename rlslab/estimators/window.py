from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.compiled import CompiledEstimator
from rlslab.estimators.forms import on_factor
from rlslab.estimators.hooks import Outlook
from rlslab.inputs.rows import Shape
from rlslab.kernels.factor import factor_field
from rlslab.kernels.recursions.window import DURATION_WINDOW, WINDOW
from rlslab.numerics.constraints import BOUNDS, CONSTRAINTS
from rlslab.numerics.factors import Factors, known_factor, noise_variance
from rlslab.numerics.prior import Prior, prior_covariance
from rlslab.numerics.spread import SumOfSquares
from rlslab.registry import register
from rlslab.runtime.backends.base import Backend
from rlslab.runtime.backends.compiled import CompiledBackend, KernelSpec, States
from rlslab.runtime.backends.growing import LARGEST_STATE, GrowingBackend
from rlslab.runtime.backends.windup import windup_start
from rlslab.runtime.clock import DURATION, Clock
from rlslab.settings import Setting, integer, shown_in_editors


@register("window")
@shown_in_editors
class Window(CompiledEstimator):
    """Least squares on a sliding window of the latest rows.

    The estimate is exact for the last `window` steps, or for the rows that are less than `duration`
    old, with weights if they are given. The prior leaves the window with the first row.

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
    duration: Setting[Any] = DURATION
    bounds: Setting[Any] = BOUNDS
    constraints: Setting[Any] = CONSTRAINTS

    def check(self) -> None:
        if not DURATION.of(self):
            return
        if self.window != Window.window.default:
            raise InputError(
                "estimator.window and estimator.duration both say how long the window is. Give "
                "only one of them."
            )
        vars(self)["windup_message"] = self.windup_message.replace(
            self.label("window"), self.label("duration")
        )

    @property
    def revision(self) -> int:
        return self._revision

    @revision.setter
    def revision(self, value: int) -> None:
        self._revision = value
        if value == 1:
            # Stored runs and streams ignored the weights that their data offered.
            vars(self)["accepts"] = frozenset()

    def new_backend(self, shape: Shape, count: int) -> Backend:
        spec = self.kernel_spec(shape).constrained(self._constraints_for(shape))
        return (GrowingBackend if spec.clock else CompiledBackend)(spec, shape, count)

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        prior, m = self.prior(shape.n), shape.block or 1
        spec = on_factor(
            WINDOW,
            prior,
            read_variances=partial(_variances, prior),
            read_sum_of_squares=partial(_sum_of_squares, prior),
            known=prior.known,
        )
        watch = windup_start(prior.P.diagonal().real, shape.n)
        spec = spec.starting(lap=known_factor(prior), variances=1.0, **watch)
        if clock := Clock.of(self):
            return replace(spec, recursion=DURATION_WINDOW, sizes={"length": 16}, clock=clock)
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
        sizes = {"length": self.window, "block": m}
        return replace(spec, sizes=sizes, counters={"slot": self.window * m})

    def assumed_drift(self, covariance: np.ndarray, clock: Clock | None) -> Outlook:
        rows = clock.rows_in(clock.duration) if clock and clock.duration else self.window
        # As for the forgetting factor 1 − 2/rows.
        return Outlook(covariance, 4 / rows * covariance)

    def prior_weight(self, steps: int) -> float:
        return float(steps <= self.window and not DURATION.of(self))


def _variances(prior: Prior, states: States) -> np.ndarray:
    factors, count = Factors(states["factor"]), states["count"].real
    penalty = np.where(states["full"] != 0, 0, prior.penalty(states.free_theta))
    sigma2 = noise_variance(factors.cost - penalty, count, count, factors.rank)
    return sigma2[:, None] * factors.variances()


def _sum_of_squares(prior: Prior, states: States) -> SumOfSquares:
    factors, count, weight = Factors(states["factor"]), states["count"].real, states["full"] == 0
    return SumOfSquares(states.free_theta, factors.cost, prior, weight, count, count, factors.rank)
