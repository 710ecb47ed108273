from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.compiled import ForgettingEstimator
from rlslab.estimators.forms import hermitian
from rlslab.inputs.rows import ArxOrders, Shape
from rlslab.kernels.recursions.direct_iv import DIRECT
from rlslab.kernels.recursions.two_stage_iv import TWO_STAGE
from rlslab.numerics.factors import Factors, adjoint, empty_factor, factor_of, noise_variance
from rlslab.numerics.spread import Spread, upper_root
from rlslab.registry import register
from rlslab.runtime.backends.compiled import KernelSpec, States
from rlslab.runtime.clock import HALF_LIFE
from rlslab.settings import Setting, choice, integer, shown_in_editors


@register("ivrls")
@shown_in_editors
class IVRLS(ForgettingEstimator):
    """Instrumental variables, for noise that is correlated with x.

    Instruments z are variables that are correlated with the regressors x but not with the noise.
    With as many instruments as parameters, and sums over the rows s up to t, θ solves

        (Σ λ^(t−s)·z xᵀ + λ^t·P0⁻¹)·θ = Σ λ^(t−s)·z y + λ^t·P0⁻¹θ0

    With more instruments it is two-stage least squares. For an ARX model it can build its own
    instruments from the input.

    >>> IVRLS(p0=float("inf")).run([[1], [3]], [2, 8], instruments=[[1], [1]]).theta[-1]
    array([2.5])
    """

    accepts = frozenset({"instruments"})
    assumes_white_noise = False
    is_instrumental_variables = True

    source: Setting[str] = choice(
        "auxiliary", "how instruments are built for an ARX model", ("auxiliary", "delayed")
    )
    na: Setting[int] = integer(
        None, "number of past outputs at the start of x; ARX data supply it", at_least=0
    )
    nb: Setting[int] = integer(
        None,
        "number of lags of one input that follow them; by default all other regressors",
        at_least=1,
    )
    half_life: Setting[Any] = HALF_LIFE

    def prepared_for(self, shape: Shape, offers: frozenset[str], arx: ArxOrders | None) -> Self:
        if "instruments" not in offers and arx and arx.products and arx.na:
            raise InputError(
                "ivrls builds instruments for linear models only. Leave out data.lag_degree, "
                "give data.instruments, or use a least-squares estimator."
            )
        if "instruments" in offers or self.na is not None:
            return super().prepared_for(shape, offers, arx)
        if arx is None or not arx.nb:
            raise InputError(
                "ivrls needs instruments, and these data have neither instruments nor an ARX "
                "input to build them from. Name columns in data.instruments, give data.u and "
                "data.na, or on simulated regressions set data.x_noise above 0."
            )
        return self.replace(na=arx.na, nb=self.nb or arx.nb[0]).prepared_for(shape, offers, arx)

    def allows_for_colour(self, offers: frozenset[str]) -> bool:
        return "instruments" not in offers and self.revision > 1

    def kernel_spec(self, shape: Shape) -> KernelSpec:
        n, k, prior = shape.n, shape.instruments or shape.n, self.prior(shape.n)
        orders = {"builds": 0, "na": 0, "nb": 0} if shape.instruments else self._orders(shape)
        sizes = {"k": k, **orders, "revision": min(self.revision, 2)}
        # A long gap is like the exact start: a dense P would lose its digits.
        if k == n and not (prior.is_exact or HALF_LIFE.of(self)):
            start = {"theta": prior.theta, "P": prior.P.T}
            variances = partial(_direct_variances, prior.unknowns)
            return KernelSpec(
                DIRECT, start, _direct_p, variances, sizes, read_spread=_direct_spread
            )
        start = {
            "theta": prior.theta,
            **dict.fromkeys(("prior", "factor"), factor_of(prior)),
            "ordinary": empty_factor(n),
            "first_stage": empty_factor(k, k + n),
            "moments": empty_factor(k),
        }
        spec = KernelSpec(TWO_STAGE, start, _two_stage_p, _two_stage_variances, sizes)
        return replace(spec, read_spread=_two_stage_spread)

    def _orders(self, shape: Shape) -> dict[str, int]:
        if self.na is None:
            raise InputError(
                "ivrls needs instruments. Pass instruments= with the data or, for an ARX model, "
                "set na to the number of lagged outputs that x starts with."
            )
        nb = self.nb or max(shape.n - self.na, 1)
        if self.na + nb > shape.n:
            raise InputError(
                f"na={self.na} and nb={nb} need {self.na + nb} regressors, but x has {shape.n}. "
                "Lower them: instruments are built from at least one input."
            )
        if shape.block is not None or shape.is_complex:
            raise InputError("ivrls builds instruments for real scalars only. Pass instruments=.")
        return {"builds": 1, "na": self.na, "nb": nb if self.source == "delayed" else 0}


def _direct_p(states: States) -> np.ndarray:
    return states["P"].swapaxes(1, 2)


def _direct_spread(states: States) -> Spread:
    """The covariance is σ²·P·S·Pᴴ for a P that is not Hermitian, so P stands in for the root."""
    p, root = _direct_p(states), upper_root(hermitian(states["zz"]))
    never = np.zeros(p.shape[:2], bool)
    return Spread(p, np.ones(p.shape[:2]), never, never, lambda _: root)


def _sigma2(states: States, residual_sum: np.ndarray, rank: np.ndarray | int) -> np.ndarray:
    return noise_variance(residual_sum, states["count"].real, states["count2"].real, rank)[:, None]


def _direct_variances(rank: int, states: States) -> np.ndarray:
    theta, p = states["theta"], _direct_p(states)
    fitted = np.einsum("cij,cj->ci", hermitian(states["xx"]), theta)
    residual_sum = (states["yy"] + (theta.conj() * (fitted - 2 * states["xy"])).sum(axis=1)).real
    sandwich = (p @ hermitian(states["zz"]) * p.conj()).sum(axis=2).real
    return _sigma2(states, residual_sum, rank) * sandwich + _start_bias(states, p) ** 2


def _allows_for_colour(states: States) -> bool:
    return bool(states.layout.sizes["builds"] and states.layout.sizes["revision"] > 1)


def _start_bias(states: States, p: np.ndarray) -> np.ndarray | float:
    """The first rows are their own instruments, which leaves some of least squares' bias.

    Their lags hold the output's noise v, and E[v(t−i)·e(t)] = Σⱼ aⱼ·cov(v)(i−j).
    """
    if not _allows_for_colour(states):
        return 0.0
    lags = np.arange(states.layout.sizes["na"] + 1)
    signs = np.where(states["lag_sign"].real > 0, -1.0, 1.0)[:, None]
    a = np.column_stack([np.ones(len(signs)), signs * states["model"][:, : lags[-1]]])
    shared = np.einsum("cij,cj->ci", states["covariances"][:, abs(lags[1:, None] - lags)], a)
    weight = states["start_weight"] / np.maximum(states["residual_rows"], 1)
    return np.einsum(
        "cij,cj->ci", np.nan_to_num(p[:, :, : lags[-1]], posinf=0), weight[:, None] * shared
    )


def _two_stage_p(states: States) -> np.ndarray:
    second, loadings = Factors(states["factor"]), states["loadings"]
    if loadings.shape[1] > loadings.shape[2]:
        return second.p()
    return second.with_infinities(second.finite_p() @ adjoint(loadings))


def _moments_root(states: States) -> np.ndarray | None:
    if states["lam"][0].real < 1 or _allows_for_colour(states):
        return Factors(states["moments"]).root @ states["loadings"]
    return None


def _two_stage_spread(states: States) -> Spread:
    return Spread.of_factors(Factors(states["factor"]), _moments_root(states))


def _two_stage_variances(states: States) -> np.ndarray:
    second = Factors(states["factor"])
    residual_sum = Factors(states["ordinary"]).residual_sum(states["theta"])
    variances = _sigma2(states, residual_sum, second.rank) * second.variances(_moments_root(states))
    return variances + _start_bias(states, _two_stage_p(states)) ** 2
