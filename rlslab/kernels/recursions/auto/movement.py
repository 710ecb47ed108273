"""Which parameters move, and how fast.

The evidence that one moves is how much worse the predictions would have been with it held at its
mean: a sum of squared errors, in units of the usual one. Beside a constant, a slope turns about its
regressor's mean, and the constant stands for the level there.
"""

import math

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.recursions.auto.blend import ROWS_BEFORE_BLENDING
from rlslab.kernels.recursions.auto.regressors import constant_of, is_idle, per_constant
from rlslab.kernels.recursions.auto.walks import LEARNER, STRIDE
from rlslab.kernels.simd.columns import lower
from rlslab.kernels.simd.packs import Number, abs2, conj
from rlslab.kernels.simd.vectors import dot
from rlslab.kernels.state import Field, State, array

# No single row adds more evidence than this, or takes more away.
MOST_EVIDENCE = 4.0
RECENT_ROWS_PER_PARAMETER = 10


@routine
def note_movement(s: State, e: Number) -> None:
    """For a row with the innovation e, after the members' update and before θ's."""
    c, rows, change = constant_of(s), s.blend_rows[0].real, s.first_gain
    # Later rows weigh more in the means, so that the first rough estimates fade.
    gain = 2 / (rows + 2)
    for j in range(s.n):
        change[j] = s.theta[j] - s.mean_theta[j]
        s.mean_theta[j] = s.theta[j] if rows == 0 else s.mean_theta[j] + gain * change[j]
    _note_drift(s, gain)
    for j in range(s.n):
        variance = s.P[lower(j, j) * STRIDE].real
        if rows < ROWS_BEFORE_BLENDING + 2 * s.n or variance == 0:
            continue
        # The first walk never drifts. Its gain over its variance is the part of the regressor
        # that the others do not explain, and so cannot make up for.
        own_part = conj(s.walk_gains[j * STRIDE]) * (1 / variance)
        effect = dot(change, s.means, s.n) if j == c else change[j] * own_part
        loss = (abs2(e + effect) - abs2(e)) / s.mean_square[0].real
        s.evidence[j] += max(-MOST_EVIDENCE, min(MOST_EVIDENCE, loss))


@inline
def _note_drift(s: State, gain: float) -> None:
    """The mean of the learner's standard deviations of a step.

    Without a learner they come from θ's distance to its recent mean. For a random walk and a
    memory of L rows, that distance has the mean size √(L/π) steps.

    An idle regressor says nothing of its parameter's rate, so those rows are left out.
    """
    if s.learnt:
        for j in range(s.n):
            rate = s.rates[j * STRIDE + LEARNER].real * s.per_spread[j].real
            _add_step_size(s, j, math.sqrt(rate * s.walk_noise[LEARNER].real), gain)
        return
    memory, distance = RECENT_ROWS_PER_PARAMETER * s.n, s.z
    for j in range(s.n):
        distance[j] = s.theta[j] - s.recent_theta[j]
        recent = s.recent_theta[j] + max(gain, 1 / memory) * distance[j]
        s.recent_theta[j] = recent if gain < 1 else s.theta[j]
    for j in range(s.n):
        is_level = j == constant_of(s)
        own = per_constant(s, dot(distance, s.means, s.n), j) if is_level else distance[j]
        _add_step_size(s, j, math.sqrt(abs2(own) * math.pi / memory) if gain < 1 else 0.0, gain)


@inline
def _add_step_size(s: State, j: int, size: float, gain: float) -> None:
    if not is_idle(s, j):
        s.drift[j] += gain * (size - s.drift[j])


def movement_fields(n: int) -> dict[str, Field]:
    return dict.fromkeys(("mean_theta", "recent_theta", "evidence", "drift"), array(n))
