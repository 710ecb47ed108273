"""The bases of the estimators whose steps run in a kernel."""

from dataclasses import replace
from typing import Any

from rlslab.estimators.base import Estimator
from rlslab.inputs.rows import Shape
from rlslab.numerics.constraints import BOUNDS, CONSTRAINTS
from rlslab.numerics.prior import forgetting, prior_covariance
from rlslab.runtime.backends.base import Backend
from rlslab.runtime.backends.compiled import CompiledBackend, KernelSpec
from rlslab.runtime.backends.windup import windup_start
from rlslab.runtime.clock import HALF_LIFE, Clock
from rlslab.settings import Setting, shown_in_editors


class CompiledEstimator(Estimator):
    """An estimator whose steps run in a kernel. It defines `kernel_spec` in place of `step`."""

    takes_blocks = True
    takes_complex = True
    starts_exactly = True
    runs_step = False

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        raise NotImplementedError

    def new_backend(self, shape: Shape, count: int) -> Backend:
        return CompiledBackend(self.kernel_spec(shape), shape, count)


@shown_in_editors
class ForgettingEstimator(CompiledEstimator):
    """A compiled estimator with a forgetting factor and a prior."""

    lam: Setting[float] = forgetting("forgetting factor λ", default=1.0)
    p0: Setting[Any] = prior_covariance(1e4)

    def can_wind_up(self) -> bool:
        """Does P grow in a direction that the regressors do not excite?"""
        return self.lam < 1 or bool(HALF_LIFE.of(self))

    def new_backend(self, shape: Shape, count: int) -> Backend:
        spec = self.kernel_spec(shape).starting(lam=self.lam).timed(Clock.of(self))
        prior = self.prior(len(spec.start["theta"]))
        if self.can_wind_up():
            # Parameters past the regressors' own, such as those of a noise model, are not watched.
            spec = spec.starting(**windup_start(prior.P.diagonal().real, shape.n))
        spec = replace(spec, known=prior.known).constrained(self._constraints_for(shape))
        return CompiledBackend(spec, shape, count)


@shown_in_editors
class ConstrainedEstimator(ForgettingEstimator):
    """One whose P is the metric of its estimate, so that it can take bounds and constraints."""

    bounds: Setting[Any] = BOUNDS
    constraints: Setting[Any] = CONSTRAINTS
