"""What the random walks know of the regressors: which is the constant, their means and spreads.

With a constant in column c, the walks work on z = x − origin·x_c, which keeps P well conditioned
under any offset. Their parameters are θ, but for the constant's, which is θ_c + origin·θ.
"""

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.simd.packs import Number, abs2, conj
from rlslab.kernels.state import NUMBER, Field, State, array

MOMENT_ROWS = 1000
# From this row on a spread never falls, or an idle plant would let the slopes run away.
SETTLED_ROWS = 100
# A regressor is idle while its spread of late is below this share of its largest.
IDLE_SHARE = 0.05
# Beside a constant, a regressor acts when its squared deviation is this many times its variance.
ACTING = 3.0


@inline
def find_constant(s: State) -> int:
    """The first regressor that has kept one value other than 0 and is not known, or n.

    A column of ones goes before the others, which may be inputs that have not moved yet.
    `s.levels` holds those values: inf before the first row, and 0 once a regressor has changed.
    """
    constant = s.n
    for j in range(s.n - 1, -1, -1):
        if s.levels[j] == np.inf:
            s.levels[j] = s.x[j]
        elif s.levels[j] != s.x[j]:
            s.levels[j] = 0.0
        yields = constant < s.n and s.levels[constant] == 1 and s.levels[j] != 1
        constant = j if s.levels[j] != 0 and not yields else constant
    return constant


@inline
def constant_of(s: State) -> int:
    return int(s.constant[0].real)


@routine
def note_regressors(s: State, c: int) -> None:
    """Update the means and spreads, for a constant in column c."""
    s.moment_rows[0] += 1.0
    rows = s.moment_rows[0].real
    gain = 1 / min(rows, MOMENT_ROWS)
    if constant_of(s) < c:
        s.x_spreads[constant_of(s)] = 0.0
    for j in range(s.n):
        deviation = s.x[j] - s.means[j]
        s.means[j] = s.x[j] if rows == 1 else s.means[j] + gain * deviation
        s.x_variances[j] = (1 - gain) * (s.x_variances[j].real + gain * abs2(deviation))
        spread = _recent_spread(s, j, c)
        s.x_spreads[j] = max(spread, s.x_spreads[j].real) if rows > SETTLED_ROWS else spread


@inline
def _recent_spread(s: State, j: int, c: int) -> float:
    """The variance beside the constant in column c, and otherwise the mean square."""
    return s.x_variances[j].real + (abs2(s.means[j]) if c == s.n or j == c else 0.0)


@inline
def acts(s: State, j: int) -> bool:
    """Is regressor j away from its rest? Beside a constant, that need not be at 0."""
    c = constant_of(s)
    if c == s.n or j == c:
        return s.x[j] != 0
    return abs2(s.x[j] - s.means[j]) > ACTING * s.x_variances[j].real


@inline
def is_idle(s: State, j: int) -> bool:
    return _recent_spread(s, j, constant_of(s)) < IDLE_SHARE * s.x_spreads[j].real


@inline
def per_constant(s: State, value: Number, c: int) -> Number:
    return value * conj(s.levels[c]) * (1 / abs2(s.levels[c]))


@routine
def move_origin(s: State) -> None:
    """To the regressors' means."""
    c = constant_of(s)
    for j in range(s.n):
        s.origin[j] = per_constant(s, s.means[j], c) if c < s.n and j != c else 0.0


def regressor_fields(n: int) -> dict[str, Field]:
    vectors = ("levels", "means", "x_variances", "x_spreads", "origin")
    return {
        **dict.fromkeys(vectors, array(n)),
        **dict.fromkeys(("constant", "moment_rows"), NUMBER),
    }
