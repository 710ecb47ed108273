from rlslab.estimators import engines
from rlslab.estimators.compiled_bank import Engine
from rlslab.estimators.rows import Shape
from rlslab.registry import register
from rlslab.settings import choice

_FORMS = {
    "auto": engines.stable_engine,
    "textbook": engines.textbook_engine,
    "ud": engines.ud_engine,
    "qr": engines.qr_engine,
}


@register("rls")
class RLS(engines.ForgettingEstimator):
    """Recursive least squares with exponential forgetting.

    At every t, θ minimises Σ λ^(t−s)·|y_s − x_s·θ|² + λ^t·(θ−θ0)ᴴP0⁻¹(θ−θ0).

    >>> RLS(p0=float("inf")).run([[1, 0], [1, 1], [1, 2]], [1, 3, 5]).theta[-1].round(9)
    array([1., 2.])
    """

    form = choice("auto", "numerical form; auto is ud, or qr when p0 is inf", tuple(_FORMS))

    def engine(self, shape: Shape) -> Engine:
        return _FORMS[self.form](self.prior(shape.n))

    def is_least_squares(self) -> bool:
        return True
