from rlslab.estimators.compiled import ForgettingEstimator
from rlslab.registry import register
from rlslab.runtime import forms
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.rows import Shape
from rlslab.settings import Setting, choice, shown_in_editors

_FORMS = {
    "auto": forms.stable_form,
    "information": forms.qr_form,
    "riccati": forms.ud_form,
}


@register("wrls")
@shown_in_editors
class WRLS(ForgettingEstimator):
    """Weighted recursive least squares, for real or complex blocks.

    θ minimises Σ λ^(t−s)·e_sᴴS_s e_s plus the prior term of `rls`. The information form keeps
    Ω = λΩ + AᴴSA as a QR factor, and the Riccati form P = Ω⁻¹ as a UD factor.

    >>> WRLS(p0=float("inf")).run([[1], [1]], [0, 4], weights=[1, 3]).theta[-1].round(9)
    array([3.])
    """

    accepts = frozenset({"weights", "noise_cov"})

    form: Setting[str] = choice(
        "auto", "numerical form; auto is riccati, or information when p0 is inf", tuple(_FORMS)
    )

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        return _FORMS[self.form](self.prior(shape.n))

    def is_least_squares(self) -> bool:
        return True
