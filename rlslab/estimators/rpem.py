import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.compiled import ForgettingEstimator
from rlslab.estimators.forms import factor_p
from rlslab.inputs.rows import ArxOrders, Rows, Shape
from rlslab.kernels.recursions import rpem
from rlslab.numerics.factors import Factors, empty_factor, factor_of, noise_variance
from rlslab.numerics.filters import NoiseModel
from rlslab.numerics.prediction_error import UNBROKEN, Continuity, Criterion
from rlslab.numerics.spread import Spread
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec, States
from rlslab.settings import Setting, choice, integer, shown_in_editors

_NOISE_ORDER = 2


@register("rpem")
@shown_in_editors
class RPEM(ForgettingEstimator):
    """Prediction-error method: output-error, ARMAX and Box–Jenkins.

    It takes the regressors of an ARX model, and estimates y = (B/F)·u + (C/D)·e. Here u is the
    input, e is white noise, and B, C, D and F are polynomials in the delay. An output-error model
    has C = D = 1, and ARMAX has D = F. θ is (a1…, b1…, c1…, d1…), where a1, a2, … are the
    coefficients of F. A step is that of `rls`, with the gradient of the prediction in place of x.

    >>> from rlslab import make_data
    >>> plant = make_data("arx").trial(steps=5000)
    >>> RPEM(na=2).run(plant.x, plant.y).theta[-1].round(1)
    array([-1.5,  0.7,  1. ,  0.5])
    """

    takes_blocks = False
    takes_complex = False
    assumes_white_noise = False
    predicts_from_memory = True

    structure: Setting[str] = choice(
        "oe", "output error, ARMAX or Box–Jenkins", ("oe", "armax", "bj")
    )
    na: Setting[int] = integer(
        None, "number of past outputs at the start of x; ARX data supply it", at_least=0
    )
    nc: Setting[int] = integer(
        None,
        f"order of the noise model's numerator C, for armax and bj; by default {_NOISE_ORDER}",
        at_most=100,
    )
    nd: Setting[int] = integer(
        None, f"order of its denominator D, for bj; by default {_NOISE_ORDER}", at_most=100
    )
    passes: Setting[int] = integer(
        1, "above 1, fit the whole record with at most this many iterations", at_least=1
    )

    _batch_start = cast("dict[str, Any] | None", None)

    @classmethod
    def example_settings(cls, folder: Path) -> dict[str, Any]:
        return {"na": 0, "structure": "bj", "nc": 1, "nd": 1}

    def check(self) -> None:
        for key, structures in (("nc", ("armax", "bj")), ("nd", ("bj",))):
            if self.settings[key] and self.structure not in structures:
                raise InputError(
                    f"estimator.structure={self.structure} has no estimator.{key}. Leave it out, "
                    f"or choose the structure {' or '.join(structures)}."
                )
        has_prior = np.any(self.theta0) or np.ndim(self.p0) or self.p0 < RPEM.p0.default
        if self.passes > 1 and has_prior:
            raise InputError(
                "estimator.passes fits a record without a prior. Leave out estimator.theta0 and "
                "p0, or make a single pass."
            )

    def prepared_for(self, shape: Shape, offers: frozenset[str], arx: ArxOrders | None) -> Self:
        if arx and arx.products and arx.na:
            raise InputError(
                "rpem fits models that are linear in their past outputs. Use data.input_degree in "
                "place of data.lag_degree, or use a least-squares estimator."
            )
        if arx and arx.na and not arx.nb and self.structure != "armax":
            raise InputError(
                f"estimator.structure={self.structure} simulates the output from an input, and "
                "these data have none. Give data.u, or choose estimator.structure=armax."
            )
        if self.na is None:
            return self.replace(na=arx.na if arx else 0).prepared_for(shape, offers, arx)
        if arx and self.na != arx.na:
            raise InputError(
                f"estimator.na is {self.na}, but the data have {arx.na} lags of y. Leave it out."
            )
        return super().prepared_for(shape, offers, arx)

    def parameter_names(self, regressors: Sequence[str]) -> tuple[str, ...]:
        _, nc, nd = self._orders
        names = [*(f"c{i + 1}" for i in range(nc)), *(f"d{i + 1}" for i in range(nd))]
        # The columns of a file without a header are also called c1, c2, ….
        prefix = "noise_" if any(name in regressors for name in names) else ""
        return (*regressors, *(prefix + name for name in names))

    def equation_errors(self, innovations: np.ndarray) -> np.ndarray:
        from scipy.signal import lfilter

        assert self._backend is not None
        na, nc, nd = self._orders
        sign = -1 if self._backend.export()["lag_sign"].real > 0 else 1
        plant, c, d = np.split(self.theta, len(self.theta) - np.array([nc + nd, nd]))
        return lfilter(np.convolve([1, *sign * plant[:na]], [1, *c]), [1, *d], innovations)

    def noise_model(self) -> NoiseModel:
        _, nc, nd = self._orders
        _, c, d = np.split(self.theta, len(self.theta) - np.array([nc + nd, nd]))
        return NoiseModel(c, d, is_on_output=self.structure != "armax")

    def looks_ahead(self) -> bool:
        return self.passes > 1

    def primed(self, rows: Rows, continuity: Continuity = UNBROKEN) -> Self:
        if not self.looks_ahead():
            return self
        self.make_backend(rows.shape, 1)
        x, y, na = rows.x[0, :, 0], rows.y[0, :, 0], self._orders[0]
        if (~np.isnan(y) & ~np.isnan(x).any(axis=1)).sum() < 2 * (
            x.shape[1] + sum(self._orders[1:])
        ):
            raise InputError(
                "estimator.passes needs a whole record, with at least two complete rows for each "
                "parameter. Begin with a run on more rows, or make a single pass."
            )
        signs = np.ones(x.shape[1] + sum(self._orders[1:]))
        signs[:na] = -1 if np.nansum(x[1:, 0] * y[:-1]) > 0 else 1
        criterion = self.prediction_error_criterion(x * signs[: x.shape[1]], y, continuity)
        theta = criterion.minimum(self.passes)
        errors, _, output = criterion.linearised(theta, with_gradient=False)
        # The recursion sees the errors of the output's changes.
        errors = np.diff(errors, prepend=errors[0]) if criterion.sums_errors else errors
        primed = copy.copy(self)
        primed._batch_start = {
            "theta": theta * signs,
            "lag_sign": -signs[0],
            **dict.fromkeys(("factor", "moments"), empty_factor(len(theta))),
            "start_rows": 0,
            "fixed_rows": rows.steps,
            # The first outputs were fitted too, which the measured lags would only approximate.
            "given_rows": na,
            "given_outputs": output[:na][::-1],
            "outputs": np.nan_to_num(-signs[:na] * x[0, :na]),
            "usual_square": errors @ errors / criterion.seen.sum(),
        }
        return primed

    def prediction_error_criterion(
        self, x: np.ndarray, y: np.ndarray, continuity: Continuity = UNBROKEN
    ) -> Criterion:
        return Criterion(x, y, *self._orders, self.lam, continuity, self.revision < 3)

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        if self.na is None or self.na > shape.n:
            raise InputError(
                "rpem must know how many lagged outputs x starts with. "
                f"Set estimator.na to that number, which is at most {shape.n}."
            )
        na, nc, nd = self._orders
        prior = self.prior(shape.n + nc + nd)
        # The factor holds each step from the present θ, not θ itself.
        factor = factor_of(replace(prior, theta=0 * prior.theta))
        start: dict[str, Any] = {"theta": prior.theta, "factor": factor, "moments": factor}
        start["start_rows"] = rpem.START_ROWS * len(prior.theta)
        sizes, counters = {"na": na, "nc": nc, "nd": nd}, {"given_rows": na}
        spec = KernelSpec(rpem.RPEM, start, factor_p, _variances, sizes, counters=counters)
        return replace(spec, read_spread=_spread).starting(**self._batch_start or {})

    @property
    def _orders(self) -> tuple[int, int, int]:
        """Of F, C and D. In ARMAX the measured lags serve as inputs."""
        nc, nd = (_NOISE_ORDER if order is None else order for order in (self.nc, self.nd))
        na = self.na or 0
        return {"oe": (na, 0, 0), "armax": (0, nc, 0), "bj": (na, nc, nd)}[self.structure]


def _spread(states: States) -> Spread:
    return Spread.of_factors(Factors(states["factor"]), Factors(states["moments"]).root)


def _variances(states: States) -> np.ndarray:
    factors = Factors(states["factor"])
    sigma2 = noise_variance(factors.cost, states["count"], states["count2"], factors.rank)
    return sigma2[:, None] * factors.variances(Factors(states["moments"]).root)
