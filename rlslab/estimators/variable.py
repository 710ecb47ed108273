from typing import Any

from rlslab.estimators.compiled import ConstrainedEstimator
from rlslab.estimators.forms import on_factor
from rlslab.inputs.rows import Shape
from rlslab.kernels.recursions.variable import VARIABLE
from rlslab.numerics.prior import forgetting
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.clock import HALF_LIFE
from rlslab.settings import Setting, number, shown_in_editors


@register("variable")
@shown_in_editors
class Variable(ConstrainedEstimator):
    """RLS that forgets faster while its errors are larger than usual.

    It suits rare jumps in the parameters. The forgetting factor of a step is

        max(lam_min, λ·min(1, threshold·usual/recent))

    where `recent` and `usual` are means of the squared standardised prediction error, over about 10
    and 300 rows.

    >>> y = [0.1, -0.1] * 100 + [5.1, 4.9] * 25
    >>> Variable().run([[1]] * 250, y).theta[-1].round(1)
    array([5.])
    """

    signal = "effective_lambda"

    lam: Setting[float] = forgetting(
        "forgetting factor λ while the errors have their usual size", default=1.0
    )
    lam_min: Setting[float] = number(
        0.8, "smallest forgetting factor that it uses", above=0, at_most=1
    )
    threshold: Setting[float] = number(
        2.5, "λ falls once recent squared errors are this many times the usual", at_least=1
    )
    half_life: Setting[Any] = HALF_LIFE

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        spec = on_factor(VARIABLE, self.prior(shape.n))
        return spec.starting(lam_min=self.lam_min, threshold=self.threshold)

    def follows_change(self) -> bool:
        return True
