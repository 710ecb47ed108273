"""Least squares whose forgetting may not raise a variance of the QR factor above a ceiling.

Variance j of a factor is that of parameter j, given the later ones. It keeps its meaning when
multiples of the earlier columns are added to column j. So with the constant first, as it is in the
factor `guide`, the limit is the same wherever the other columns have their zero. What the limit
holds back from forgetting goes into the usual factors, as measurements that agree with θ.
"""

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.factor import absorb, factor_at, factor_field, load_row
from rlslab.kernels.information import lose_trace, main_factor
from rlslab.kernels.recursions.qr import QR, qr_step
from rlslab.kernels.simd.packs import Number
from rlslab.kernels.simd.vectors import copy, dot
from rlslab.kernels.state import NUMBER, Field, Measurement, Recursion, State, array, scratch

STEEPEST_FALL = 0.5
"""Of a ceiling in one row, so that a wild reading cannot lower it for good."""


@inline
def limited_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    lam = _hold_back(s, m.lam)
    # The counts take the row's own λ, also if the factors have had it already.
    s.count[0] *= m.lam / lam
    s.count2[0] *= (m.lam / lam) ** 2
    _lower_ceilings(s, m)
    return qr_step(s, Measurement(m.y, m.variance, lam, m.first, m.seen, m.raw))


@inline
def _column(s: State, place: int) -> int:
    """The column of x that has this place in the guide."""
    lead = int(s.lead[0].real)
    return lead if place == 0 else place - (place <= lead)


@routine
def _hold_back(s: State, lam: float) -> float:
    """Returns the forgetting that the usual factors have yet to get."""
    n, left = s.n, lam
    guide = factor_at(s.guide, s.work, n, n)
    for j in range(n):
        v = guide.v[j].real
        allowed = max(s.ceilings[j].real, v)
        kept = 1 / allowed - lam / v if lam < 1 and v > 0 else 0.0
        if kept > 0:
            load_row(guide, j, s.z)
            for i in range(n):
                s.held[_column(s, i)] = s.z[i]
            y = dot(s.held, s.theta, n)
            absorb(factor_at(s.moments, s.work, n, n), s.held, y, 1 / kept, left * left)
            absorb(main_factor(s), s.held, y, 1 / kept, left)
            lose_trace(s)
            guide.v[j], left = allowed * lam, 1.0
    return left


@routine
def _lower_ceilings(s: State, m: Measurement) -> None:
    """A row that lowers a variance takes its ceiling towards `limit` times the new value."""
    guide = factor_at(s.guide, s.work, s.n, s.n)
    copy(guide.v, s.held, s.n)
    for i in range(s.n):
        s.z[i] = s.x[_column(s, i)]
    absorb(guide, s.z, 0.0, m.variance, m.lam)
    for j in range(s.n):
        v, ceiling, fall = guide.v[j].real, s.ceilings[j].real, s.falls[j].real
        wanted = s.limit[0].real * v
        if v < s.held[j].real and wanted < ceiling:
            s.ceilings[j] = max(wanted, fall * ceiling) if ceiling < np.inf else wanted
            s.falls[j] = max(fall, STEEPEST_FALL)


def _fields(n: int, k: int) -> dict[str, Field]:
    """`falls` are 0 until a ceiling has first followed the data. With 1 it is fixed."""
    own = {"guide": factor_field(n), "ceilings": array(n), "falls": array(n), "held": scratch(n)}
    return {**QR.fields(n=n, k=k), **own, "lead": NUMBER, "limit": scratch()}


LIMITED_QR = Recursion("limited_qr", _fields, limited_step, QR.trace, QR.diagonal)
