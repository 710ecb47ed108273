"""Any recursion with its forgetting measured in time, or with its estimate under constraints."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rlslab.kernels import projection
from rlslab.kernels.arguments import DECAY, DRIFT
from rlslab.kernels.compiler import inline
from rlslab.kernels.information import innovation, main_factor
from rlslab.kernels.simd.packs import Number, Pointer
from rlslab.kernels.simd.vectors import copy
from rlslab.kernels.state import NUMBER, Field, Measurement, Recursion, State, room, scratch


@functools.cache
def timed(recursion: Recursion) -> Recursion:
    """Each row's λ and share of Q come from its timing. `s.lam` only says whether it forgets."""
    plain_step = recursion.step

    @inline
    def step(s: State, m: Measurement) -> tuple[Number, float, float]:
        lam = s.decay[0].real if m.first else 1.0
        return plain_step(s, Measurement(m.y, m.variance, lam, m.first, m.seen, m.raw))

    def fields(**sizes: int) -> dict[str, Field]:
        own = {"decay": scratch(), "drift_share": scratch(), "prior_weight": NUMBER}
        return recursion.fields(**sizes) | own

    name = f"timed_{recursion.name}"
    return Recursion(name, fields, step, recursion.trace, recursion.diagonal, note_time=_note_time)


@inline
def _note_time(s: State, timing: Pointer) -> None:
    s.decay[0], s.drift_share[0] = timing[DECAY], timing[DRIFT]
    # Subnormal numbers are slow.
    s.prior_weight[0] *= timing[DECAY] if s.prior_weight[0].real > 1e-280 else 0.0


@functools.cache
def constrained(recursion: Recursion, forms: frozenset[str]) -> Recursion:
    """The recursion runs on `free`, and `theta` is its projection.

    `forms` are those of the fields "U", "P" and "factor" in which it keeps P.
    """
    free_step, ud_factors = recursion.step, _ud_factors(forms)

    @inline
    def step(s: State, m: Measurement) -> tuple[Number, float, float]:
        e = innovation(s, m)
        copy(s.free, s.theta, s.n)
        _, predicted, extent = free_step(s, m)
        copy(s.theta, s.free, s.n)
        if projection.is_needed(s):
            U, d = ud_factors(s)
            extent += 0.0 if projection.project(s, U, d) else np.nan
        return e, predicted, extent

    def fields(conditions: int, **sizes: int) -> dict[str, Field]:
        n = sizes["n"]
        own = projection.fields(n, conditions)
        if forms != {"U"}:
            own |= {"ud_columns": replace(room(n, n), triangular=True), "ud_variances": room(n)}
        return recursion.fields(**sizes) | own

    return replace(recursion, name=f"constrained_{recursion.name}", fields=fields, step=step)


def _ud_factors(forms: frozenset[str]) -> Callable[[State], tuple[Pointer, Pointer]]:
    if forms == {"factor"}:
        return _of_factor
    own = _own_factors if "U" in forms else _of_dense
    if "factor" not in forms:
        return own

    @inline
    def from_exact_start(s: State) -> tuple[Pointer, Pointer]:
        return own(s) if s.handed_over[0] != 0 else _of_factor(s)

    return from_exact_start


@inline
def _own_factors(s: State) -> tuple[Pointer, Pointer]:
    return s.U, s.d


@inline
def _of_factor(s: State) -> tuple[Pointer, Pointer]:
    projection.invert_factor(main_factor(s), s.ud_columns, s.ud_variances)
    return s.ud_columns, s.ud_variances


@inline
def _of_dense(s: State) -> tuple[Pointer, Pointer]:
    projection.factorise(s.P, s.n, s.ud_columns, s.ud_variances)
    return s.ud_columns, s.ud_variances
