from rlslab.estimators.compiled_bank import Engine
from rlslab.estimators.engines import ForgettingEstimator, on_factor
from rlslab.estimators.rows import Shape
from rlslab.kernels.robust import ROBUST, START_ROWS, START_ROWS_PER_PARAMETER
from rlslab.registry import register
from rlslab.settings import integer, number


@register("robust")
class Robust(ForgettingEstimator):
    """Least squares with Huber's weights, so that a spike cannot throw it.

    No innovation moves θ further than one of `threshold` times σ would, where σ comes from the
    median size of the last `span` normalised innovations.

    >>> Robust().run([[1]] * 101, [0.9, 1.1] * 50 + [1000]).theta[-1].round(1)
    array([1.])
    """

    signal = "noise_scale"

    threshold = number(1.345, "Huber's threshold, in standard deviations", above=0)
    span = integer(51, "how many innovations the median takes", at_least=3, at_most=100_000)

    def engine(self, shape: Shape) -> Engine:
        length = START_ROWS + START_ROWS_PER_PARAMETER * shape.n
        room = 2 * length
        engine = on_factor(
            ROBUST,
            self.prior(shape.n),
            sizes={"span": self.span, "room": room, "revision": self.revision},
            counters={"rows": 2.0**53, "held": room, "hold_until": room},
        )
        return engine.starting(threshold=self.threshold, hold_until=length)
