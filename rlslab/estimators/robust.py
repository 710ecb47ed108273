from rlslab.estimators.compiled import ForgettingEstimator
from rlslab.kernels.recursions.robust import ROBUST, START_ROWS, START_ROWS_PER_PARAMETER
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.forms import on_factor
from rlslab.runtime.rows import Shape
from rlslab.settings import Setting, integer, number, shown_in_editors


@register("robust")
@shown_in_editors
class Robust(ForgettingEstimator):
    """RLS with Huber's weights, which limit the effect of outliers.

    No innovation moves θ further than one of `threshold` times σ would, where σ comes from the
    median size of the last `span` normalised innovations.

    >>> Robust().run([[1]] * 101, [0.9, 1.1] * 50 + [1000]).theta[-1].round(1)
    array([1.])
    """

    signal = "noise_scale"

    threshold: Setting[float] = number(1.345, "Huber's threshold, in standard deviations", above=0)
    span: Setting[int] = integer(
        51, "how many innovations the median takes", at_least=3, at_most=100_000
    )

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        length = START_ROWS + START_ROWS_PER_PARAMETER * shape.n
        room = 2 * length
        spec = on_factor(
            ROBUST,
            self.prior(shape.n),
            sizes={"span": self.span, "room": room, "revision": self.revision},
            counters={"rows": 2.0**53, "held": room, "hold_until": room},
        )
        return spec.starting(threshold=self.threshold, hold_until=length)
