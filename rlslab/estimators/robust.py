from typing import Any

from rlslab.estimators.compiled import ConstrainedEstimator
from rlslab.estimators.forms import on_factor
from rlslab.inputs.rows import Shape
from rlslab.kernels.recursions.robust import ROBUST, START_ROWS, START_ROWS_PER_PARAMETER
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.clock import HALF_LIFE
from rlslab.settings import Setting, integer, number, shown_in_editors


@register("robust")
@shown_in_editors
class Robust(ConstrainedEstimator):
    """RLS with Huber's weights, which limit the effect of outliers.

    No row moves θ further than one with an error of `threshold` times σ would. The noise level σ is
    estimated from the median size of the last `span` standardised prediction errors. It protects
    against outliers in y, not in x.

    >>> Robust().run([[1]] * 101, [0.9, 1.1] * 50 + [1000]).theta[-1].round(1)
    array([1.])
    """

    signal = "noise_scale"

    threshold: Setting[float] = number(
        1.345, "errors beyond this many standard deviations get less weight", above=0
    )
    span: Setting[int] = integer(
        51,
        "number of recent errors from which the noise level is estimated",
        at_least=3,
        at_most=100_000,
    )
    half_life: Setting[Any] = HALF_LIFE

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        length = START_ROWS + START_ROWS_PER_PARAMETER * shape.n
        room = 2 * length
        spec = on_factor(
            ROBUST,
            self.prior(shape.n),
            sizes={"span": self.span, "room": room, "revision": min(self.revision, 2)},
            counters={"rows": 2.0**53, "held": room, "hold_until": room},
        )
        return spec.starting(threshold=self.threshold, hold_until=length)
