"""Forgetting only along the regressor, so that P stays bounded while the plant idles."""

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.factor import Factor
from rlslab.kernels.information import (
    factor_diagonal,
    factor_fields,
    follow_trace,
    innovation,
    main_factor,
    running_trace,
    running_trace_fields,
    update,
)
from rlslab.kernels.simd.packs import Number, Pointer, abs2, at, conj, fma, lanes, load, store
from rlslab.kernels.simd.vectors import clear, copy, inner, padded
from rlslab.kernels.state import Measurement, Recursion, State


@inline
def directional_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    """Ω = Ω − (1−λ)·Ωx̄xᵀΩ/(xᵀΩx̄) + x̄xᵀ. Each component of a block forgets along itself."""
    e = innovation(s, m)
    increase = forget_along(main_factor(s), s.x, s.lam[0].real) if s.lam[0].real < 1 else 0.0
    predicted, extent = update(s, m, m.variance, 1.0)
    follow_trace(s, 1.0, predicted, increase)
    return e, predicted, extent


@routine
def forget_along(f: Factor, x: Pointer, lam: float) -> float:
    """Ω −= (1−λ)·Ωx̄xᵀΩ/(xᵀΩx̄), over the parameters that are not known (Cao and Schwartz).

    This is Bierman's update, applied to Ω in place of P, so nothing cancels. With p = R·x̄, it
    starts from α = λ/(1−λ)·Σ|pⱼ|²/vⱼ and works from the last row upwards. Returns what tr(P) gains.
    """
    n, p, b = f.n, f.response, f.row
    copy(x, b, n)
    for j in range(n):
        if f.v[j] == 0:
            b[j] = 0.0
    for j in range(n):
        p[j] = conj(b[j]) + inner(at(f.R, j * padded(n)), b, n)
    information = 0.0
    for j in range(n):
        information += abs2(p[j]) / f.v[j].real if f.v[j] != 0 else 0.0
    if information == 0:
        return 0.0
    alpha = information * lam / (1 - lam)
    increase = inner(b, b, n).real / alpha
    clear(b, n)
    b_rhs = 0 * f.rhs[0]
    for j in range(n - 1, -1, -1):
        if f.v[j] == 0 or f.v[j].real == np.inf:
            continue
        g, shift = conj(p[j]) / f.v[j].real, -p[j] / alpha
        before, alpha = alpha, alpha + abs2(p[j]) / f.v[j].real
        f.v[j] = f.v[j].real * (alpha / before)
        f.rhs[j], b_rhs = f.rhs[j] + shift * b_rhs, b_rhs + g * f.rhs[j]
        row = at(f.R, j * padded(n))
        for i in range(0, n, lanes(row)):
            old, partial = load(row, i), load(b, i)
            store(row, i, fma(shift, partial, old))
            store(b, i, fma(g, old, partial))
        b[j] += g
    return increase


DIRECTIONAL = Recursion(
    "directional",
    lambda n, k: factor_fields(n) | running_trace_fields(n),
    directional_step,
    running_trace,
    factor_diagonal,
)
