"""The θ that is nearest to a free estimate θ̂, in the metric P⁻¹, with low ≤ A·θ ≤ high.

With P = U·diag(d)·Uᵀ and the active rows aᵢ of A, the solution is θ = θ̂ − P·Σμᵢaᵢ. A dual
active-set method finds them, starting from those of the last step: it drops a row whose
multiplier μ has the wrong sign, and adds the row that is violated most. The equations for μ are
solved by orthogonalising the vectors Uᵀaᵢ with the weights d. Forming A·P·Aᵀ would lose all
digits while some variances are huge, as they are at the start and after a long gap.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from rlslab.kernels.compiler import array_type, compiled, inline, routine
from rlslab.kernels.factor import Factor
from rlslab.kernels.simd.packs import Pointer, address, at, fma, if_above, load, store, total, zero
from rlslab.kernels.simd.vectors import (
    add_scaled,
    clear,
    copy,
    dot,
    fetch,
    four,
    four_dots,
    four_rows,
    padded,
    scale,
)
from rlslab.kernels.state import NUMBER, Field, State, StateLayout, array, room

LARGE = 1e12
"""An infinite variance counts as this many times the largest finite one, in its column's units."""
# A row is violated by more than this share of its terms, or not at all.
_ROUNDING = 1e-13
# A vector that has kept less than this share of its squared length is orthogonalised again.
_CANCELLED = 1e-3
# With less than this share, its row depends on the other active ones.
_DEPENDENT = 1e-29
_REFINEMENTS = 4

# `kernel` binds this.
bind: Any = None


def fields(n: int, conditions: int) -> dict[str, Field]:
    """For so many rows of A, which must be a whole number of packs."""
    each = room(conditions)
    return {
        "free": array(n),
        # For each row: 1 or −1 while it is active at its high or low end, else 0.
        "sides": array(conditions),
        # The first `actives` of `order` are the active rows.
        "order": array(conditions),
        "actives": NUMBER,
        # The problem. `bounded` is the parameter of a row that bounds just one, else −1.
        "A": room(conditions, n),
        **dict.fromkeys(("low", "high", "bounded"), each),
        **dict.fromkeys(("lower", "upper"), room(n)),
        # For each active row: q, which is Uᵀa less `overlaps` times the earlier q, and d·q/(qᵀdq).
        **dict.fromkeys(("directions", "responses"), room(conditions, n)),
        "overlaps": room(conditions, conditions),
        **dict.fromkeys(("lengths", "stiffnesses", "excesses", "leftovers", "tolerances"), each),
        # Their multipliers so far, and those that solve the equations.
        **dict.fromkeys(("forces", "targets"), each),
        "shift": room(n),
    }


@inline
def is_needed(s: State) -> bool:
    """With θ̂ in both `free` and `theta`: may `project` change anything?"""
    return s.actives[0] != 0 or _most_violated(s, 0.0) >= 0


@inline
def project(s: State, U: Pointer, d: Pointer) -> bool:
    """From `free` to `theta`. U is stored as in `ud.py`. False if it found no solution."""
    k, ready, is_solved = int(s.actives[0]), 0, False
    clear(s.forces, s.conditions)
    rounds = 10 + 10 * s.conditions
    for attempt in range(rounds):
        for i in range(ready, k):
            _transform(s, U, int(s.order[i]), at(s.directions, i * padded(s.n)))
        for i in range(ready, k):
            _orthogonalise(s, d, i)
        ready = _move_forces(s, k)
        if ready < k:
            s.sides[int(s.order[ready])], k = 0.0, k - 1
            for i in range(ready, k):
                s.order[i], s.forces[i] = s.order[i + 1], s.forces[i + 1]
            continue
        copy(s.free, s.theta, s.n)
        excesses = s.excesses
        for _ in range(_REFINEMENTS):
            _move_theta(s, U, k, excesses)
            if _meets_active_rows(s, k):
                break
            excesses = s.leftovers
        # Where more rows meet than are needed, rounding can make them take turns for ever.
        worst = _most_violated(s, _ROUNDING if 2 * attempt < rounds else 1e6 * _ROUNDING)
        if worst < 0:
            is_solved = True
            break
        s.sides[worst] = 1.0 if _value(s, worst, s.theta) > s.high[worst] else -1.0
        s.order[k], s.forces[k], k = float(worst), 0.0, k + 1
    s.actives[0] = float(k)
    _remove_rounding(s, k)
    return is_solved


@inline
def _end(s: State, c: int) -> float:
    return s.high[c] if s.sides[c] > 0 else s.low[c]


@inline
def _value(s: State, c: int, theta: Pointer) -> float:
    if s.bounded[c] >= 0:
        return theta[int(s.bounded[c])]
    return dot(at(s.A, c * padded(s.n)), theta, s.n)


@inline
def _transform(s: State, U: Pointer, c: int, q: Pointer) -> None:
    """q = Uᵀa for row c, which for a bound is a row of U."""
    columns, parameter = U, int(s.bounded[c])
    for j in range(0, s.n, 4):
        if parameter < 0:
            four_dots(columns, at(s.A, c * padded(s.n)), j + 4, at(q, j))
        elif parameter < j + 4:
            for i in range(4):
                q[j + i] = columns[i * (j + 4) + parameter]
        else:
            store(q, j, zero(q))
        columns = at(columns, 4 * (j + 4))


@inline
def _orthogonalise(s: State, d: Pointer, i: int) -> None:
    """Take active row i, whose q is still Uᵀa, after those before it."""
    width, c = padded(s.n), int(s.order[i])
    q, response = at(s.directions, i * width), at(s.responses, i * width)
    overlaps = found = at(s.overlaps, i * s.conditions)
    value = _value(s, c, s.free)
    s.tolerances[i] = _ROUNDING * (abs(value) + abs(_end(s, c)))
    excess, whole, length = value - _end(s, c), 0.0, 0.0
    for sweep in range(_REFINEMENTS):
        for j in range(0, i, 4):
            four_dots(at(s.responses, j * width), q, width, at(found, j))
        removed = 0.0
        for j in range(i):
            overlap = found[j]
            excess = fma(-overlap, s.excesses[j], excess)
            removed = fma(overlap * overlap, s.lengths[j], removed)
            add_scaled(-overlap, at(s.directions, j * width), q, s.n)
        length = _weighted_square(q, d, s.n)
        if sweep:
            add_scaled(1.0, found, overlaps, i)
        whole, found = max(whole, length + removed), s.leftovers
        if length >= _CANCELLED * removed:
            break
    # A dependent row moves nothing, and its huge multiplier pushes another row out.
    is_independent = length > _DEPENDENT * whole
    stiffness = 1 / (length if is_independent else max(_DEPENDENT * whole, 1e-200))
    weight = stiffness if is_independent else 0.0
    for place in range(0, s.n, 4):
        store(response, place, weight * (load(d, place) * load(q, place)))
    s.lengths[i], s.stiffnesses[i], s.excesses[i] = length, stiffness, excess


@inline
def _weighted_square(q: Pointer, d: Pointer, n: int) -> float:
    result = zero(q)
    for i in range(0, n, 4):
        result = fma(load(d, i) * load(q, i), load(q, i), result)
    return total(result)


@inline
def _move_forces(s: State, k: int) -> int:
    """Towards the multipliers of the active rows, until one is 0. Returns that one, or else k."""
    blocking, reach = k, 1.0
    for i in range(k - 1, -1, -1):
        target, c = s.stiffnesses[i] * s.excesses[i], int(s.order[i])
        for j in range(k - 1, i, -1):
            target = fma(-s.overlaps[j * s.conditions + i], s.targets[j], target)
        s.targets[i] = target
        if target * s.sides[c] < 0 and s.low[c] < s.high[c]:
            share = max(s.forces[i] / (s.forces[i] - target), 0.0)
            if blocking == k or share < reach:
                blocking, reach = i, share
    for i in range(k):
        s.forces[i] += reach * (s.targets[i] - s.forces[i])
    return blocking


@inline
def _move_theta(s: State, U: Pointer, k: int, excesses: Pointer) -> None:
    clear(s.shift, s.n)
    for i in range(k):
        add_scaled(-excesses[i], at(s.responses, i * padded(s.n)), s.shift, s.n)
    columns = U
    for j in range(0, s.n, 4):
        u0, u1, u2, u3 = four_rows(columns, j + 4)
        w0, w1, w2, w3 = four(s.shift, j)
        for i in range(0, j + 4, 4):
            change = fma(w0, load(u0, i), w1 * load(u1, i)) + fma(w2, load(u2, i), w3 * load(u3, i))
            store(s.theta, i, load(s.theta, i) + change)
        columns = at(columns, 4 * (j + 4))


@inline
def _meets_active_rows(s: State, k: int) -> bool:
    """If not, as where variances differ hugely, `leftovers` are the excesses that remain."""
    is_met = True
    for i in range(k):
        c = int(s.order[i])
        s.leftovers[i] = _value(s, c, s.theta) - _end(s, c)
        is_met &= abs(s.leftovers[i]) <= s.tolerances[i]
    for i in range(0 if is_met else k):
        for j in range(i):
            s.leftovers[i] -= s.overlaps[i * s.conditions + j] * s.leftovers[j]
    return is_met


@inline
def _most_violated(s: State, tolerance: float) -> int:
    """The inactive row that θ misses by most, or −1."""
    worst, largest = -1, 0.0
    for c in range(s.conditions):
        if s.sides[c] != 0:
            continue
        value = _value(s, c, s.theta)
        miss = max(value - s.high[c], s.low[c] - value)
        if miss > largest:
            terms = _size_of_terms(at(s.A, c * padded(s.n)), s.theta, s.free, s.n)
            if miss > tolerance * terms:
                worst, largest = c, miss
    return worst


@routine
def _size_of_terms(a: Pointer, theta: Pointer, free: Pointer, n: int) -> float:
    result = 0.0
    for j in range(n):
        result += abs(a[j]) * (abs(theta[j]) + abs(free[j]))
    return result


@inline
def _remove_rounding(s: State, k: int) -> None:
    """A parameter at its bound equals it, and none is outside."""
    for i in range(0, s.n, 4):
        value, lower, upper = load(s.theta, i), load(s.lower, i), load(s.upper, i)
        store(s.theta, i, if_above(value, upper, upper, if_above(lower, value, lower, value)))
    for i in range(k):
        c = int(s.order[i])
        if s.bounded[c] >= 0:
            s.theta[int(s.bounded[c])] = _end(s, c)


@routine
def invert_factor(f: Factor, U: Pointer, d: Pointer) -> None:
    """U = R⁻¹ and d = v, as `Factors.bounded_v` has it."""
    column, largest, relative = U, 1.0, 1.0
    for j in range(f.n):
        clear(column, j + 1)
        column[j], earlier = 1.0, U
        for i in range(j):
            add_scaled(-f.R[i * padded(f.n) + j], earlier, column, i + 1)
            earlier = at(earlier, padded(i + 1))
        column, d[j] = at(column, padded(j + 1)), f.v[j]
        if f.v[j] < np.inf:
            largest, relative = max(largest, f.v[j]), max(relative, f.v[j] * f.norms[j])
    for j in range(f.n):
        if d[j] == np.inf:
            d[j] = min(LARGE * (relative / f.norms[j] if f.norms[j] > 0 else largest), 1e290)


@routine
def factorise(P: Pointer, n: int, U: Pointer, d: Pointer) -> None:
    """P = U·diag(d)·Uᵀ, where a pivot that rounding has wiped out stays just above 0."""
    column = U
    for j in range(n):
        clear(column, j + 1)
        fetch(at(P, j * padded(n)), column, j + 1)
        column = at(column, padded(j + 1))
    for j in range(n - 1, -1, -1):
        column, earlier = at(column, -padded(j + 1)), U
        least = 1e-16 * abs(P[j * padded(n) + j])
        inverse = 1 / column[j] if column[j] > least else 0.0
        d[j] = max(column[j], least)
        for i in range(j):
            for above in range(i + 1):
                earlier[above] -= inverse * column[i] * column[above]
            earlier = at(earlier, padded(i + 1))
        scale(inverse, column, column, j + 1)
        column[j] = 1.0


def project_stack(
    state: np.ndarray,
    plan: np.ndarray,
    U: np.ndarray,
    d: np.ndarray,
    theta: np.ndarray,
    sides: np.ndarray,
) -> None:
    """Replace each row of `theta` by its projection, or by NaN, and note its active rows."""
    s = bind(address(state), address(plan))
    for t in range(len(theta)):
        # Starting each afresh keeps its rounding independent of how a run is cut.
        s.actives[0] = 0.0
        clear(s.sides, s.conditions)
        fetch(at(address(theta), t * s.n), s.free, s.n)
        is_solved = project(s, at(address(U), t * U.shape[1]), at(address(d), t * d.shape[1]))
        for j in range(s.n):
            theta[t, j] = s.theta[j] if is_solved else np.nan
        copy(s.sides, at(address(sides), t * s.conditions), s.conditions)


@functools.lru_cache(maxsize=64)
def layout(n: int, conditions: int) -> StateLayout:
    own = {"theta": array(n), **fields(n, conditions)}
    return StateLayout("Projection", {"n": n, "conditions": conditions}, own)


@functools.cache
def kernel() -> Callable[..., None]:
    """`project_stack`, compiled."""
    stack = array_type(np.float64, 2)
    signature = (array_type(np.float64, 1), array_type(np.int64, 1), stack, stack, stack, stack)
    parts = {"bind": layout(1, 4).binder()}
    return compiled(project_stack, "projection", lambda: signature, lambda: parts)
