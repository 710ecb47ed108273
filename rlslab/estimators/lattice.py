from typing import Any

from rlslab.estimators.base import Estimator
from rlslab.inputs.rows import Shape
from rlslab.numerics.prior import as_vector, forgetting
from rlslab.registry import register
from rlslab.runtime.backends.base import Backend
from rlslab.runtime.backends.lattice import LatticeBackend
from rlslab.settings import Setting, number, shown_in_editors


@register("lattice")
@shown_in_editors
class Lattice(Estimator):
    """The least-squares lattice: rls in O(n) on a delay line.

    It takes only rows x(t) = (u(t), u(t−1), …), which `filter` makes from the signal. Its
    innovations and taps are those of `rls` with the prior P0 = p0·diag(1, λ, λ², …), except that it
    forgets nothing while the input is 30 dB below its peak, and that a missing row counts as one
    that was predicted exactly. Reading the taps costs n², so keep few rows.

    >>> Lattice().filter([1, 2, 0, 1], [1, 4, 4, 1], taps=2).theta[-1].round(3)
    array([1., 2.])
    """

    takes_complex = True
    needs_delay_line = True
    runs_step = False

    lam: Setting[float] = forgetting("forgetting factor λ", default=1.0)
    p0: Setting[Any] = number(1e4, "initial variance of each tap", above=0)

    def new_backend(self, shape: Shape, count: int) -> Backend:
        theta0 = as_vector(self.theta0, shape.n, self.label("theta0"))
        return LatticeBackend(theta0, self.lam, self.p0, shape, count)
