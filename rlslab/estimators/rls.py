from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators import forms
from rlslab.estimators.compiled import ConstrainedEstimator
from rlslab.inputs.rows import Rows, Shape
from rlslab.kernels.arguments import Outputs
from rlslab.kernels.recursions.limited import LIMITED_QR
from rlslab.numerics.factors import factor_of
from rlslab.numerics.prior import Prior
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec
from rlslab.runtime.clock import HALF_LIFE, Clock
from rlslab.runtime.estimates import Reading
from rlslab.runtime.smoothing import Smoothed, TwoFilters
from rlslab.settings import Setting, SharedSetting, choice, number, shown_in_editors

WINDUP_LIMIT = SharedSetting(
    "windup_limit",
    "how far forgetting may raise a variance above its least value, as a factor such as 100",
    number(None, "", above=1).parse,
)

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
    windup_limit: Setting[Any] = WINDUP_LIMIT

    def check(self) -> None:
        if WINDUP_LIMIT.of(self) and self.form not in ("auto", "qr"):
            raise InputError(
                f"estimator.windup_limit works on a QR factor, and estimator.form={self.form} "
                "has none. Leave out one of them."
            )

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        prior = self.prior(shape.n)
        if limit := WINDUP_LIMIT.of(self):
            return _limited_form(prior, limit, self._names_for(shape.n, self._known))
        return _FORMS[self.form](prior)

    def smooth_rows(self, rows: Rows, filtered: Outputs, reading: Reading | None) -> Smoothed:
        if WINDUP_LIMIT.of(self):
            raise InputError("rls cannot smooth with estimator.windup_limit. Leave that out.")
        constraints = self._constraints_for(rows.shape)
        filters = TwoFilters(self.prior(rows.shape.n), self.lam, None, Clock.of(self), constraints)
        return filters.smooth(rows).with_reading(reading)

    def is_least_squares(self) -> bool:
        return not self._has_shared_settings()


def constant_first(names: Sequence[str]) -> list[int]:
    """The order of the columns in which the windup limit does not depend on their offsets."""
    return sorted(range(len(names)), key=lambda i: names[i] != "const")


def _limited_form(prior: Prior, limit: float, names: Sequence[str]) -> KernelSpec:
    order = constant_first(names)
    guide = Prior(prior.theta[order], prior.P[np.ix_(order, order)])
    spec = replace(forms.qr_form(prior), recursion=LIMITED_QR, counters={"lead": len(order) - 1})
    with np.errstate(over="ignore"):
        ceilings = limit * guide.ud[1]
    return spec.starting(guide=factor_of(guide), ceilings=ceilings, lead=order[0], limit=limit)
