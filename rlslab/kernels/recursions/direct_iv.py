"""Instrumental variables, with as many instruments as parameters."""

import numpy as np

from rlslab.kernels.compiler import inline
from rlslab.kernels.covariance import COUNTS, count, dense_diagonal, note_diagonal, stored_trace
from rlslab.kernels.information import innovation
from rlslab.kernels.recursions.arx_instruments import arx_fields, build_instruments, learn_model
from rlslab.kernels.recursions.instrument_colour import colour_fields, colour_instruments
from rlslab.kernels.simd.packs import Number, abs2, at, conj, fma, lanes, load, store
from rlslab.kernels.simd.vectors import (
    accumulate_outer,
    add_scaled,
    combine_rows,
    dot,
    padded,
    scale,
)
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
    if s.builds and s.revision > 1:
        colour_instruments(s, m)
    accumulate_outer(s.zz, m.lam * m.lam, 1.0, s.z, n)
    accumulate_outer(s.xx, m.lam, 1.0, s.x, n)
    for i in range(0, n, lanes(s.x)):
        store(s.xy, i, fma(m.y, conj(load(s.x, i)), m.lam * load(s.xy, i)))
    s.yy[0] = fma(m.lam, s.yy[0].real, abs2(m.y))
    if s.builds:
        learn_model(s, m, e)
    return e, np.nan, note_diagonal(s) + 0 * abs2(denominator)


def _direct_fields(
    n: int, k: int, builds: int, na: int, nb: int, revision: int
) -> dict[str, Field]:
    sums = {"zz": triangle(n), "xx": triangle(n), "xy": array(n), "yy": NUMBER, **COUNTS}
    instruments = {**arx_fields(n, na), **colour_fields(n, na, builds)}
    return {"P": array(n, n), "M": scratch(n), "trace_p": NUMBER, **sums, **instruments}


DIRECT = Recursion(
    "direct_iv", _direct_fields, direct_step, stored_trace, dense_diagonal, unrolled_up_to=4
)
