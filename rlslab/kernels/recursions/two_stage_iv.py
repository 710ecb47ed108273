"""Two-stage least squares."""

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.covariance import COUNTS, count
from rlslab.kernels.factor import (
    LARGEST_VARIANCE,
    Factor,
    absorb,
    eliminate,
    factor_at,
    factor_field,
    factor_size,
    forget_all,
    is_determined,
    solve,
    times_p,
    trace_of_p,
    work_field,
)
from rlslab.kernels.information import factor_diagonal, factor_fields, innovation, main_factor
from rlslab.kernels.recursions.arx_instruments import arx_fields, build_instruments, learn_model
from rlslab.kernels.recursions.instrument_colour import colour_fields, colour_instruments
from rlslab.kernels.simd.packs import Number, at
from rlslab.kernels.simd.vectors import add_scaled, clear, copy, fetch, padded
from rlslab.kernels.state import Field, Measurement, Recursion, State, array, scratch


@inline
def two_stage_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """Keep the factor of (z, x, y); its first k rows are x and y projected on the instruments.

    Those rows, with what is left of the prior, are a small least-squares problem for θ.
    """
    n, k = s.n, s.k
    if s.builds:
        build_instruments(s, m)
    e = innovation(s, m)
    count(s, m)
    absorb(factor_at(s.ordinary, s.work, n, n), s.x, m.y, 1.0, m.lam)
    first = factor_at(s.first_stage, s.wide_work, k, k + n)
    clear(first.row, k + n)
    for i in range(k + n):
        first.row[i] = s.z[i] if i < k else s.x[i - k]
    eliminate(first, m.y, 1.0, m.lam)

    second = main_factor(s)
    _start_from_prior(s, second, m.lam)
    for j in range(n):
        second.norms[j] = first.norms[k + j]
    extent = 0.0
    for j in range(k):
        if first.v[j].real < np.inf:
            fetch(at(first.R, j * padded(k + n) + k), second.row, n)
            eliminate(second, first.rhs[j], first.v[j].real, 1.0)
            extent += first.v[j].real
    size = solve(second, s.theta, s.gain)

    _regress_on_instruments(s, first)
    clear(s.M, n)
    for j in range(k):
        add_scaled(s.z[j], at(s.loadings, j * padded(n)), s.M, n)
    times_p(second, s.M, s.gain)
    allows_for_colour = s.builds and s.revision > 1
    if allows_for_colour:
        colour_instruments(s, m)
    if allows_for_colour or s.lam[0].real < 1:
        absorb(factor_at(s.moments, s.wide_work, k, k), s.z, m.y, 1.0, m.lam * m.lam)
    if s.builds:
        learn_model(s, m, e)
    if not extent < LARGEST_VARIANCE:
        return e, np.nan, np.inf
    return e, np.nan, size


@routine
def _start_from_prior(s: State, second: Factor, lam: float) -> None:
    prior = factor_at(s.prior, s.work, s.n, s.n)
    largest = 0.0
    for j in range(s.n):
        prior.v[j] = prior.v[j].real / lam
        largest = max(largest, prior.v[j].real)
    # A faded prior is dropped well before its variance could overflow in a rotation.
    if lam < 1 and 1e100 < largest < np.inf:
        forget_all(prior)
    copy(s.prior, s.factor, factor_size(s.n))


@routine
def _regress_on_instruments(s: State, first: Factor) -> None:
    """The first stage: x ≈ zᵀ·loadings."""
    n, k = s.n, s.k
    for j in range(k - 1, -1, -1):
        row, loadings = at(first.R, j * padded(k + n)), at(s.loadings, j * padded(n))
        fetch(at(row, k), loadings, n)
        for i in range(j + 1, k):
            add_scaled(-row[i], at(s.loadings, i * padded(n)), loadings, n)


@inline
def two_stage_trace(s: State) -> float:
    """A square system's P is (Σλᵏ z̄xᵀ)⁻¹: the second stage's P times loadingsᴴ."""
    second = main_factor(s)
    if s.k > s.n or not is_determined(second):
        return trace_of_p(second)
    result = 0.0
    for j in range(s.n):
        times_p(second, at(s.loadings, j * padded(s.n)), s.M)
        result += s.M[j].real
    return result


def _two_stage_fields(
    n: int, k: int, builds: int, na: int, nb: int, revision: int
) -> dict[str, Field]:
    return {
        **factor_fields(n),
        "prior": factor_field(n),
        "ordinary": factor_field(n),
        "first_stage": factor_field(k, k + n),
        "moments": factor_field(k),
        "loadings": array(k, n),
        "wide_work": work_field(k + n),
        "M": scratch(n),
        **COUNTS,
        **arx_fields(n, na),
        **colour_fields(n, na, builds),
    }


TWO_STAGE = Recursion(
    "two_stage_iv", _two_stage_fields, two_stage_step, two_stage_trace, factor_diagonal
)
