"""S = Σλ²ᵏ·x̄xᵀ/variance over the measurements, which standard errors need under forgetting.

With many parameters, S and the factor of P push each other out of the fastest cache. So rows then
wait in a batch, and S is visited once for all of them. The batch is part of the state, so where a
run is cut changes nothing. `estimators/forms.py` adds the waiting rows when it reads S.
"""

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.simd.packs import Pack, Pointer, at, conj, fma, lanes, load, store, zero
from rlslab.kernels.simd.vectors import accumulate_outer, copy, four_rows, padded, scale
from rlslab.kernels.state import Field, Measurement, State, added, array, triangle

BATCH = 16
MOST_WITHOUT_BATCH = 16
"""Up to so many parameters, each row goes straight into S, and the batch's fields are empty."""

_Tile = tuple[Pack, Pack, Pack, Pack]


def moment_fields(n: int) -> dict[str, Field]:
    rows = BATCH * (n > MOST_WITHOUT_BATCH)
    batch = {"batch": array(rows, n), "batch_weights": array(rows), "batch_decays": array(rows)}
    return {"moments": triangle(n), **added({**batch, "waiting": array(min(rows, 1))})}


@inline
def note_moments(s: State, m: Measurement) -> None:
    """S = λ²·S + x̄xᵀ/variance."""
    decay, weight = m.lam * m.lam, 1 / m.variance
    if s.n <= MOST_WITHOUT_BATCH:
        accumulate_outer(s.moments, decay, weight, s.x, s.n)
        return
    k = int(s.waiting[0].real)
    copy(s.x, at(s.batch, k * padded(s.n)), s.n)
    s.batch_weights[k], s.batch_decays[k], s.waiting[0] = weight, decay, (k + 1) % BATCH
    if k + 1 == BATCH:
        _add_batch(s.moments, s.batch, s.batch_weights, s.batch_decays, s.n)


@routine
def _add_batch(S: Pointer, batch: Pointer, weights: Pointer, decays: Pointer, n: int) -> None:
    """S = (Π decays)·S + XᴴX, where each row of X is scaled by the root of its decayed weight."""
    decay, width = 1.0, padded(n)
    for k in range(BATCH - 1, -1, -1):
        row = at(batch, k * width)
        scale(np.sqrt(decay * weights[k].real), row, row, n)
        decay *= decays[k].real
    for j in range(0, n, 4):
        r0, r1, r2, r3 = four_rows(S, j + 4)
        for i in range(0, j + 4, lanes(S)):
            # Two sets of sums keep the processor busy while one waits for its last product.
            even = odd = (zero(S), zero(S), zero(S), zero(S))
            for k in range(0, BATCH, 2):
                even = _add_products(at(batch, k * width), j, i, even)
                odd = _add_products(at(batch, (k + 1) * width), j, i, odd)
            store(r0, i, fma(decay, load(r0, i), even[0] + odd[0]))
            store(r1, i, fma(decay, load(r1, i), even[1] + odd[1]))
            store(r2, i, fma(decay, load(r2, i), even[2] + odd[2]))
            store(r3, i, fma(decay, load(r3, i), even[3] + odd[3]))
        S = at(S, 4 * (j + 4))


@inline
def _add_products(x: Pointer, j: int, i: int, sums: _Tile) -> _Tile:
    """Add x̄xᵀ within four rows from j, and one pack of columns from i."""
    part = load(x, i)
    return (
        fma(conj(x[j]), part, sums[0]),
        fma(conj(x[j + 1]), part, sums[1]),
        fma(conj(x[j + 2]), part, sums[2]),
        fma(conj(x[j + 3]), part, sums[3]),
    )
