from typing import Any

from rlslab.estimators import forms
from rlslab.estimators.compiled import ConstrainedEstimator
from rlslab.inputs.rows import Shape
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.clock import HALF_LIFE
from rlslab.settings import Setting, choice, shown_in_editors

_FORMS = {
    "auto": forms.stable_form,
    "information": forms.qr_form,
    "riccati": forms.ud_form,
}


@register("wrls")
@shown_in_editors
class WRLS(ConstrainedEstimator):
    """Weighted recursive least squares, for real or complex blocks.

    A block is a step with several measurements. With the residuals e and the matrix S, which is the
    `weights` or the inverse of `noise_cov`, θ minimises the prior term of `rls` plus

        Σ λ^(t−s)·e_sᴴS_s e_s

    The information form stores a QR factor of the inverse of P, and the Riccati form stores UD
    factors of P.

    >>> WRLS(p0=float("inf")).run([[1], [1]], [0, 4], weights=[1, 3]).theta[-1].round(9)
    array([3.])
    """

    accepts = frozenset({"weights", "noise_cov"})

    form: Setting[str] = choice(
        "auto", "numerical method; auto means riccati, or information if p0 is inf", tuple(_FORMS)
    )
    half_life: Setting[Any] = HALF_LIFE

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        return _FORMS[self.form](self.prior(shape.n))

    def is_least_squares(self) -> bool:
        return not self._has_shared_settings()
