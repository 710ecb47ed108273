"""Instrumental variables: the direct recursion, and two-stage least squares."""

import numpy as np

from rlslab.kernels.arx_instruments import arx_fields, build_instruments, learn_model
from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.covariance import COUNTS, count, dense_diagonal, note_diagonal, stored_trace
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
from rlslab.kernels.packs import Number, abs2, at, conj, fma, lanes, load, store
from rlslab.kernels.state import (
    NUMBER,
    Field,
    Measurement,
    Recursion,
    State,
    array,
    scratch,
    triangle,
)
from rlslab.kernels.vectors import (
    accumulate_outer,
    add_scaled,
    clear,
    combine_rows,
    copy,
    dot,
    fetch,
    padded,
    scale,
)


@inline
def direct_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """K = P·z̄/(λ + xᵀP·z̄),  P = (P − K·xᵀP)/λ,  θ += K·e.  s.P holds the transpose of P."""
    n = s.n
    if s.builds:
        build_instruments(s, m)
    e = innovation(s, m)
    for i in range(0, n, lanes(s.z)):
        store(s.M, i, conj(load(s.z, i)))
    combine_rows(s.M, s.P, s.gain, n)
    denominator = m.lam + dot(s.x, s.gain, n)
    scale(conj(denominator) * (1 / abs2(denominator)), s.gain, s.gain, n)
    growth = 1 / m.lam
    for j in range(n):
        column = at(s.P, j * padded(n))
        along = -dot(s.x, column, n)
        for i in range(0, n, lanes(column)):
            store(column, i, growth * fma(along, load(s.gain, i), load(column, i)))
    add_scaled(e, s.gain, s.theta, n)
    # Standard errors need Σλ²ᵏ z̄zᵀ, and the residuals at any θ through Σλᵏ of (x, y) squared.
    count(s, m)
    accumulate_outer(s.zz, m.lam * m.lam, 1.0, s.z, n)
    accumulate_outer(s.xx, m.lam, 1.0, s.x, n)
    for i in range(0, n, lanes(s.x)):
        store(s.xy, i, fma(m.y, conj(load(s.x, i)), m.lam * load(s.xy, i)))
    s.yy[0] = fma(m.lam, s.yy[0].real, abs2(m.y))
    if s.na > 0:
        learn_model(s, m, e)
    return e, np.nan, note_diagonal(s) + 0 * abs2(denominator)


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
    if s.lam[0].real < 1:
        absorb(factor_at(s.moments, s.wide_work, k, k), s.z, m.y, 1.0, m.lam * m.lam)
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
    if s.na > 0:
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


def _direct_fields(n: int, k: int, builds: int, na: int, nb: int) -> dict[str, Field]:
    sums = {"zz": triangle(n), "xx": triangle(n), "xy": array(n), "yy": NUMBER, **COUNTS}
    return {"P": array(n, n), "M": scratch(n), "trace_p": NUMBER, **sums, **arx_fields(n, na)}


def _two_stage_fields(n: int, k: int, builds: int, na: int, nb: int) -> dict[str, Field]:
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
    }


DIRECT = Recursion(
    "direct_iv", _direct_fields, direct_step, stored_trace, dense_diagonal, unrolled_up_to=4
)
TWO_STAGE = Recursion(
    "two_stage_iv", _two_stage_fields, two_stage_step, two_stage_trace, factor_diagonal
)
