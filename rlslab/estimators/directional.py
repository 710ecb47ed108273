from rlslab.estimators.compiled_bank import Engine
from rlslab.estimators.engines import ForgettingEstimator, on_factor
from rlslab.estimators.messages import WINDUP_CAUSE
from rlslab.estimators.rows import Shape
from rlslab.kernels.bounded import DIRECTIONAL
from rlslab.registry import register


@register("directional")
class Directional(ForgettingEstimator):
    """Forgets only along the regressor, so an idle plant cannot wind it up.

    Ω = Ω − (1−λ)·ΩxxᵀΩ/(xᵀΩx) + xxᵀ,  θ += Ω⁻¹xe  (Cao and Schwartz).

    >>> Directional(lam=0.5, p0=1).run([[0, 0]] * 100, [0] * 100).trace_p[-1].item()
    2.0
    """

    windup_message = WINDUP_CAUSE + "Use auto, or centre and scale the regressors."

    def engine(self, shape: Shape) -> Engine:
        return on_factor(DIRECTIONAL, self.prior(shape.n))
