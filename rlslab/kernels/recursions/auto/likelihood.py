"""Weighing the forgetting members by how well each has predicted.

Each of a few referees weighs the members by their Gaussian likelihood, and at every step hands
a share of the weight back to all alike (Herbster and Warmuth's fixed share). The share sets
how long a referee remembers: the first one's falls as 1/t², so that its memory grows without
bound. The referees are weighed in the same way, by the likelihood of their own predictions.
"""

import math

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.information import ROUNDING
from rlslab.kernels.simd.packs import Number, Pointer, abs2, at
from rlslab.kernels.simd.vectors import add_scaled, clear, dot, padded
from rlslab.kernels.state import NUMBER, Field, State, array, scratch

SHARES = (0.0, 1e-4, 3e-3)
REFEREES = len(SHARES)
REFEREE_SHARE = 0.01
NOISE_ROWS = 100
# A power on the likelihoods. Below 1 it blends neighbours, which beats picking one of them.
CAUTION = 0.7
# No single row may count for more than this in the log-likelihood, so a spike decides nothing.
LARGEST_LOSS = 4.0
# A member is out of date once its log-likelihood has fallen this far behind the mixture's.
STALE = 10.0


@inline
def tells_the_noise(e: Number, y: Number, predicted: float) -> bool:
    """An innovation that is only rounding error would set the weights at random."""
    return ROUNDING * abs2(y) < abs2(e) and 0 < abs2(e) / predicted < np.inf


@routine
def reweigh(s: State, normalised_square: float, predicted: float) -> int:
    """Learn from the members' `errors`, and add to their arrears. Returns the last leader."""
    s.rows[0] += 1.0
    rows = s.rows[0].real
    s.noise[0] += (normalised_square - s.noise[0].real) / min(rows, NOISE_ROWS)
    sharpness = 0.5 * CAUTION / (s.noise[0].real * predicted)
    for r in range(REFEREES):
        s.referee_errors[r] = dot(at(s.votes, r * padded(s.members)), s.errors, s.members)
    _to_likelihoods(s.referee_errors, REFEREES, sharpness)
    _learn(s.referee_weights, s.referee_errors, REFEREES, REFEREE_SHARE / (rows + 1))
    _to_likelihoods(s.errors, s.members, sharpness)
    mixed, last_leader = dot(s.weights, s.errors, s.members).real, leader(s)
    for i in range(s.members):
        s.arrears[i] = max(0.0, s.arrears[i].real + math.log(mixed / s.errors[i].real))
    clear(s.weights, s.members)
    for r in range(REFEREES):
        votes = at(s.votes, r * padded(s.members))
        _learn(votes, s.errors, s.members, max(SHARES[r], 1 / (rows + 1) ** 2))
        add_scaled(s.referee_weights[r].real, votes, s.weights, s.members)
    return last_leader


@inline
def leader(s: State) -> int:
    result = 0
    for i in range(s.members):
        result = i if s.weights[i].real > s.weights[result].real else result
    return result


@inline
def needs_renewal(s: State, i: int) -> bool:
    """A slow member that a change has left behind starts again from the leader's state.

    Its memory then grows from the change onwards, instead of having to outlive the old rows.
    """
    if s.arrears[i].real <= STALE:
        return False
    s.arrears[i] = 0.0
    return True


@inline
def note_effective_lambda(s: State) -> None:
    forgetting = 0.0
    for i in range(s.members):
        forgetting += s.weights[i].real * (1 - s.lams[i].real)
    s.signal[0] = 1 - forgetting


@inline
def _to_likelihoods(errors: Pointer, count: int, sharpness: float) -> None:
    """Replace each error by its likelihood relative to the best."""
    best = np.inf
    for i in range(count):
        best = min(best, abs2(errors[i]))
    for i in range(count):
        errors[i] = math.exp(-min(LARGEST_LOSS, sharpness * (abs2(errors[i]) - best)))


@inline
def _learn(weights: Pointer, likelihoods: Pointer, count: int, share: float) -> None:
    """Bayes' rule, then the fixed share."""
    keep = (1 - share) / dot(weights, likelihoods, count).real
    for i in range(count):
        weights[i] = keep * weights[i].real * likelihoods[i].real + share / count


def likelihood_fields(members: int) -> dict[str, Field]:
    return {
        **dict.fromkeys(("lams", "weights", "arrears"), array(members)),
        "votes": array(REFEREES, members),
        "referee_weights": array(REFEREES),
        **dict.fromkeys(("rows", "noise"), NUMBER),
        "errors": scratch(members),
        "referee_errors": scratch(REFEREES),
    }
