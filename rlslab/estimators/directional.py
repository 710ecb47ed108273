from rlslab.estimators.compiled import ConstrainedEstimator
from rlslab.estimators.forms import on_factor
from rlslab.inputs.rows import Shape
from rlslab.kernels.recursions.directional import DIRECTIONAL
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.messages import WINDUP_CAUSE
from rlslab.settings import shown_in_editors


@register("directional")
@shown_in_editors
class Directional(ConstrainedEstimator):
    """RLS that forgets only in the direction of the new regressors.

    It therefore keeps what it knows while the regressors do not vary, but needs a smaller λ than
    `rls` to follow changes as fast. With Ω the inverse of P and e the prediction error, a step of
    this method by Cao and Schwartz is

        Ω = Ω − (1−λ)·ΩxxᵀΩ/(xᵀΩx) + xxᵀ
        θ = θ + Ω⁻¹xe

    >>> Directional(lam=0.5, p0=1).run([[0, 0]] * 100, [0] * 100).trace_p[-1].item()
    2.0
    """

    windup_message = WINDUP_CAUSE + "Use auto, or centre and scale the regressors."

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        return on_factor(DIRECTIONAL, self.prior(shape.n))
