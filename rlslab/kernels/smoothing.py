"""The two-filter smoother, on QR factors.

One filter runs forwards from the prior, and one backwards from no knowledge. At row t the first
holds the rows up to t and the second those after it, so their information adds:

    Ω = Ω_forward + Ω_backward,  Ω·θ = Ω_forward·θ_forward + Ω_backward·θ_backward.

For a random walk that is the Rauch–Tung–Striebel estimate. It inverts no covariance, so the
exact start, known parameters and a singular Q need no cases of their own.
"""

import numpy as np

from rlslab.kernels.arguments import DECAY, DRIFT
from rlslab.kernels.compiler import inline, kernel, routine
from rlslab.kernels.factor import (
    Factor,
    absorb,
    diagonal_of_p,
    eliminate,
    factor_at,
    factor_size,
    load_row,
    solve,
)
from rlslab.kernels.recursions.qr import let_drift
from rlslab.kernels.simd.packs import Pointer, address, at
from rlslab.kernels.simd.vectors import copy, dot, fetch, padded

# Forgetting stops here, so that a long idle stretch cannot overflow.
_LARGEST_VARIANCE = 1e200
# A factor's rows carry the rounding of all the data in them, so merging needs a wider margin than
# one row does to tell a dependent column. The factor 1e6 on the norms widens it a thousandfold.
_MERGING_MARGIN = 1e6


@kernel
def filter_rows(
    factor: np.ndarray,
    kept: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    timing: np.ndarray,
    drift: np.ndarray,
    theta0: np.ndarray,
    room: np.ndarray,
    backwards: int,
) -> None:
    """Advance a factor over (T, m, n) rows of unit noise, in which what is missing is 0.

    `kept` gets its state at each row: with that row going forwards, and without it backwards.
    `timing` is that of the step into each row, from the side on which the filter comes.
    `room` has four rows, each as large as a factor of n + len(drift) parameters.
    """
    steps, m, n = x.shape
    row, both = address(room), n + len(drift)
    work, joint_work = at(row, room.shape[1]), at(row, 2 * room.shape[1])
    f = factor_at(address(factor), work, n, n)
    joint = factor_at(at(row, 3 * room.shape[1]), joint_work, both, both)
    for step in range(steps):
        t = steps - 1 - step if backwards else step
        _forget(f, timing[t, DECAY])
        if len(drift):
            let_drift(f, joint, address(drift), 1.0, timing[t, DRIFT], address(theta0))
        if backwards:
            copy(f.R, at(address(kept), t * factor_size(n)), factor_size(n))
        for c in range(m):
            fetch(at(address(x), (t * m + c) * n), row, n)
            absorb(f, row, y[t, c], 1.0, 1.0)
        if not backwards:
            copy(f.R, at(address(kept), t * factor_size(n)), factor_size(n))


@kernel
def merge_filters(
    forward: np.ndarray,
    backward: np.ndarray,
    paths: np.ndarray,
    distrust: np.ndarray,
    theta: np.ndarray,
    variances: np.ndarray,
    room: np.ndarray,
) -> None:
    """Each row's θ and diagonal of P, from the two factors, whose sum replaces the forward one.

    The backward factor's variances count `distrust` times. Unless `paths` is empty, its
    (T, 2, n) estimates stand in for those of the two factors.
    """
    steps, n = theta.shape
    estimate = address(room)
    other, work = at(estimate, padded(n)), at(estimate, room.shape[1])
    for t in range(steps):
        f = factor_at(at(address(forward), t * factor_size(n)), work, n, n)
        b = factor_at(at(address(backward), t * factor_size(n)), work, n, n)
        if len(paths):
            _centre(f, at(address(paths), 2 * t * n), estimate)
            _centre(b, at(address(paths), (2 * t + 1) * n), estimate)
        for j in range(n):
            f.norms[j] = _MERGING_MARGIN * (f.norms[j] + b.norms[j] / distrust[t])
        for j in range(n):
            if b.v[j].real < np.inf:
                load_row(b, j, f.row)
                eliminate(f, b.rhs[j], b.v[j].real * distrust[t], 1.0)
        solve(f, estimate, other)
        diagonal_of_p(f, other)
        for j in range(n):
            theta[t, j], variances[t, j] = estimate[j], other[j].real


@inline
def _forget(f: Factor, lam: float) -> None:
    for j in range(f.n):
        f.norms[j] *= lam
        if f.v[j].real < _LARGEST_VARIANCE:
            f.v[j] /= lam


@routine
def _centre(f: Factor, theta: Pointer, spare: Pointer) -> None:
    """Keep the factor's information, but make θ its solution."""
    fetch(theta, spare, f.n)
    for j in range(f.n):
        load_row(f, j, f.row)
        f.rhs[j] = dot(f.row, spare, f.n)
