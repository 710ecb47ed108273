from typing import Any

from rlslab.estimators import forms
from rlslab.estimators.compiled import ConstrainedEstimator
from rlslab.inputs.rows import Rows, Shape
from rlslab.kernels.arguments import Outputs
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.clock import HALF_LIFE, Clock
from rlslab.runtime.estimates import Reading
from rlslab.runtime.smoothing import Smoothed, TwoFilters
from rlslab.settings import Setting, choice, shown_in_editors

_FORMS = {
    "auto": forms.stable_form,
    "textbook": forms.textbook_form,
    "ud": forms.ud_form,
    "qr": forms.qr_form,
}


@register("rls")
@shown_in_editors
class RLS(ConstrainedEstimator):
    """Recursive least squares (RLS) with exponential forgetting.

    A row that is k steps old has the weight λ^k. After step t, with a sum over the rows s up to t,
    θ minimises

        Σ λ^(t−s)·|y_s − x_s·θ|² + λ^t·(θ−θ0)ᴴP0⁻¹(θ−θ0)

    With `lam=1` and `p0=inf`, that is ordinary least squares.

    >>> RLS(p0=float("inf")).run([[1, 0], [1, 1], [1, 2]], [1, 3, 5]).theta[-1].round(9)
    array([1., 2.])
    """

    can_smooth = True

    form: Setting[str] = choice(
        "auto", "numerical method; auto means ud, or qr if p0 is inf", tuple(_FORMS)
    )
    half_life: Setting[Any] = HALF_LIFE

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        return _FORMS[self.form](self.prior(shape.n))

    def smooth_rows(self, rows: Rows, filtered: Outputs, reading: Reading | None) -> Smoothed:
        constraints = self._constraints_for(rows.shape)
        filters = TwoFilters(self.prior(rows.shape.n), self.lam, None, Clock.of(self), constraints)
        return filters.smooth(rows).with_reading(reading)

    def is_least_squares(self) -> bool:
        return not self._has_shared_settings()
