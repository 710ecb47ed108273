"""What the first release stored goes on with this: forgetting members alone, each a QR factor."""

import numpy as np

from rlslab.kernels.compiler import inline
from rlslab.kernels.factor import (
    Factor,
    absorb,
    factor_at,
    factor_field,
    factor_size,
    solve,
    trace_of_p,
    work_field,
)
from rlslab.kernels.information import innovation
from rlslab.kernels.recursions.auto.likelihood import (
    likelihood_fields,
    needs_renewal,
    note_effective_lambda,
    reweigh,
    tells_the_noise,
)
from rlslab.kernels.recursions.directional import forget_along
from rlslab.kernels.simd.packs import Number, Pointer, abs2, at
from rlslab.kernels.simd.vectors import add_scaled, clear, copy, dot, inner, padded
from rlslab.kernels.state import NUMBER, Field, Measurement, Recursion, State, array, scratch
from rlslab.kernels.windup import unwatched


@inline
def first_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    n, size = s.n, factor_size(s.n)
    e = innovation(s, m)
    clear(s.gain, n)
    if inner(s.x, s.x, n).real == 0:
        return e, m.variance, 0.0
    predicted = extent = 0.0
    for i in range(s.members):
        f, theta = _member(s, i), at(s.thetas, i * padded(n))
        s.errors[i] = m.y - dot(s.x, theta, n)
        lam = s.lams[i].real if m.first else 1.0
        if lam < 1 and _would_wind_up(f, lam, at(s.lowest, i * padded(n)), s.p_limit[0].real):
            forget_along(f, s.x, lam)
            lam = 1.0
        spread = absorb(f, s.x, m.y, m.variance, lam)
        extent += solve(f, theta, s.member_gain)
        add_scaled(s.weights[i].real, s.member_gain, s.gain, n)
        predicted += s.weights[i].real * spread
    if tells_the_noise(e, m.y, predicted):
        best = reweigh(s, abs2(e) / predicted, predicted)
        for i in range(best + 1, s.members):
            if needs_renewal(s, i):
                copy(at(s.factors, best * size), at(s.factors, i * size), size)
                copy(at(s.thetas, best * padded(n)), at(s.thetas, i * padded(n)), n)
    clear(s.theta, n)
    for i in range(s.members):
        add_scaled(s.weights[i].real, at(s.thetas, i * padded(n)), s.theta, n)
    note_effective_lambda(s)
    return e, predicted, extent


@inline
def _member(s: State, i: int) -> Factor:
    return factor_at(at(s.factors, i * factor_size(s.n)), s.work, s.n, s.n)


@inline
def _would_wind_up(f: Factor, lam: float, lowest: Pointer, p_limit: float) -> bool:
    result = False
    for j in range(f.n):
        v = f.v[j].real
        if v < np.inf:
            lowest[j] = min(lowest[j].real, v)
            result |= v > lam * max(1.0, min(1e3 * lowest[j].real, p_limit))
    return result


@inline
def _trace(s: State) -> float:
    result = 0.0
    for i in range(s.members):
        result += s.weights[i].real * trace_of_p(_member(s, i))
    return result


def _fields(n: int, k: int, members: int) -> dict[str, Field]:
    return {
        **likelihood_fields(members),
        "factors": array(members, *factor_field(n).shape),
        **dict.fromkeys(("thetas", "lowest"), array(members, n)),
        "p_limit": NUMBER,
        "member_gain": scratch(n),
        "work": work_field(n),
    }


FIRST_REVISION = Recursion("first_auto", _fields, first_step, _trace, unwatched)
