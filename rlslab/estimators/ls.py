from typing import Any

from rlslab.estimators.base import Estimator
from rlslab.estimators.rls import RLS
from rlslab.inputs.rows import Shape
from rlslab.numerics.constraints import BOUNDS, CONSTRAINTS
from rlslab.numerics.prior import forgetting, prior_covariance
from rlslab.registry import register
from rlslab.runtime.backends.base import Backend
from rlslab.runtime.backends.batch import BatchBackend
from rlslab.runtime.clock import HALF_LIFE, Clock
from rlslab.settings import Setting, integer, shown_in_editors


@register("ls")
@shown_in_editors
class LS(Estimator):
    """Batch least squares: keeps all rows, and solves again by QR.

    It minimises the same sum of squares as `rls`. Between two refits, the recorded estimates repeat
    the last fit, whereas the attribute `theta` always uses all rows so far.

    >>> estimator = LS(p0=float("inf"), refit_every=2)
    >>> estimator.run([[1], [1], [1]], [1, 3, 8]).theta[-1].round(9), estimator.theta.round(9)
    (array([2.]), array([4.]))
    """

    takes_blocks = True
    takes_complex = True
    starts_exactly = True
    keeps_data = True
    runs_step = False

    lam: Setting[float] = forgetting("forgetting factor λ", default=1.0)
    p0: Setting[Any] = prior_covariance(1e4)
    refit_every: Setting[int] = integer(
        None, "steps between refits; by default, whenever the data have grown by 5%", at_least=1
    )
    half_life: Setting[Any] = HALF_LIFE
    bounds: Setting[Any] = BOUNDS
    constraints: Setting[Any] = CONSTRAINTS

    def new_backend(self, shape: Shape, count: int) -> Backend:
        recursive = RLS(lam=self.lam, p0=self.p0, form="qr", half_life=HALF_LIFE.of(self))
        lookout = recursive.new_backend(shape, count) if recursive.follows_change() else None
        prior, knowledge = self.prior(shape.n), (Clock.of(self), self._constraints_for(shape))
        return BatchBackend(prior, self.lam, self.refit_every, lookout, shape, count, *knowledge)

    def remarks(self, offers: frozenset[str]) -> list[str]:
        if self.refit_every == 1:
            return []
        when = f"every {self.refit_every} steps" if self.refit_every else "as the data grow by 5%"
        return [
            f"ls refits {when}; between refits the trace and the metrics hold the last fit. "
            "The final estimate uses all rows. estimator.refit_every=1 refits at every step."
        ]

    def is_least_squares(self) -> bool:
        return not self._has_shared_settings()
