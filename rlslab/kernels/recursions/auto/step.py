"""One step of `auto`: forgetting members mixed by likelihood, and blended with random walks.

The members do not judge which parameters are determined. The main factor, plain least squares,
does that for all of them, and rests once every parameter is.
"""

import numpy as np

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.factor import absorb, factor_size, is_determined, solve
from rlslab.kernels.information import factor_fields, innovation, main_factor
from rlslab.kernels.recursions.auto.blend import (
    MIXTURE,
    blend_estimates,
    blend_fields,
    blend_gain,
    reblend,
    restart_blend,
)
from rlslab.kernels.recursions.auto.forgetting import (
    determine,
    forgetting_fields,
    predict_forgetting,
    renew,
    restart_forgetting,
    update_forgetting,
)
from rlslab.kernels.recursions.auto.guards import (
    challenge,
    challenger,
    guard_fields,
    is_spike,
    judge_window,
    start_window,
)
from rlslab.kernels.recursions.auto.learner import (
    learn_rates,
    learner_fields,
    let_derivatives_walk,
    reset_derivatives,
    reset_rate,
)
from rlslab.kernels.recursions.auto.likelihood import (
    leader,
    likelihood_fields,
    needs_renewal,
    note_effective_lambda,
    reweigh,
    tells_the_noise,
)
from rlslab.kernels.recursions.auto.movement import movement_fields, note_movement
from rlslab.kernels.recursions.auto.regressors import (
    constant_of,
    find_constant,
    note_regressors,
    regressor_fields,
)
from rlslab.kernels.recursions.auto.walks import (
    WALKS,
    let_walk,
    restart_walks,
    spread_rates,
    update_walks,
    walk_fields,
)
from rlslab.kernels.simd.packs import Number, abs2
from rlslab.kernels.simd.vectors import clear, copy, dot, inner
from rlslab.kernels.state import NUMBER, Field, Measurement, Recursion, State
from rlslab.kernels.windup import unwatched

# Over rows that say nothing of θ, the walks' variances grow for this many steps.
LONGEST_GAP = 1000


@inline
def auto_step(s: State, m: Measurement) -> tuple[Number, float, float]:
    if s.started[0] == 0:
        _start(s)
    e = innovation(s, m)
    clear(s.gain, s.n)
    predicted = m.variance
    if inner(s.x, s.x, s.n).real > 0:
        s.gap[0] = 0.0
        predicted = _take_row(s, m, e)
    elif s.gap[0].real >= LONGEST_GAP or not m.first:
        return e, predicted, 0.0
    else:
        s.gap[0] += 1.0
        _let_time_pass(s)
    blend_estimates(s)
    return e, predicted, s.trace_p[0].real


@routine
def _take_row(s: State, m: Measurement, e: Number) -> float:
    """Returns the innovation's predicted variance."""
    _note_row(s)
    if m.first:
        _let_time_pass(s)
    is_new = _determines_a_parameter(s, m)
    spread = predict_forgetting(s, m)
    if is_spike(s, m, e, np.inf if is_new else spread):
        return spread
    mixture_error = dot(s.weights, s.errors, s.members)
    is_noisy = not is_new and tells_the_noise(e, m.y, spread)
    update_forgetting(s, m)
    is_sound = update_walks(s, m, is_new, is_noisy)
    blend_gain(s, is_sound)
    predicted = spread
    if is_sound:
        learn_rates(s, is_new, is_noisy)
        predicted = (dot(s.shares, s.walk_variances, WALKS) + s.mixture_share[0] * spread).real
    if not is_new and tells_the_noise(mixture_error, m.y, spread):
        _reweigh(s, abs2(mixture_error) / spread, spread)
    if not is_sound:
        _restart_walks(s)
    if is_noisy:
        s.walk_rows[0] += 1.0
        s.walk_errors[MIXTURE] = mixture_error
        if is_sound:
            note_movement(s, e)
        reblend(s, e)
    if challenge(s, m, e, mixture_error):
        _end_window(s)
    return np.inf if is_new else predicted


@inline
def _reweigh(s: State, normalised_square: float, predicted: float) -> None:
    best = reweigh(s, normalised_square, predicted)
    for i in range(best + 1, s.members):
        if needs_renewal(s, i):
            renew(s, best, i)
    note_effective_lambda(s)


@inline
def _determines_a_parameter(s: State, m: Measurement) -> bool:
    f = main_factor(s)
    if is_determined(f) or absorb(f, s.x, m.y, m.variance, 1.0) < np.inf:
        return False
    # The row is used up by the parameter that it determines, so no later one responds.
    j = s.n - 1
    while j > 0 and f.response[j] == 0:
        j -= 1
    determine(s, j, m.variance * abs2(f.response[j]))
    solve(f, s.z, s.first_gain)
    return True


@inline
def _note_row(s: State) -> None:
    before, c = constant_of(s), find_constant(s)
    note_regressors(s, c)
    if c != before:
        _change_constant(s, c)


@routine
def _let_time_pass(s: State) -> None:
    let_walk(s)
    let_derivatives_walk(s)


@routine
def _start(s: State) -> None:
    """From the prior, which the main factor holds."""
    restart_forgetting(s, main_factor(s), s.theta)
    restart_blend(s)
    for j in range(s.n):
        reset_rate(s, j)
    spread_rates(s)
    _restart_walks(s)
    s.started[0] = 1.0


@routine
def _change_constant(s: State, c: int) -> None:
    before, s.constant[0] = constant_of(s), float(c)
    reset_rate(s, before)
    reset_rate(s, c)
    spread_rates(s)
    _restart_walks(s)


@routine
def _restart_walks(s: State) -> None:
    restart_walks(s, leader(s))
    reset_derivatives(s)


@routine
def _end_window(s: State) -> None:
    beats_mixture, beats_blend = judge_window(s)
    if beats_mixture or beats_blend:
        copy(s.challenger, s.factor, factor_size(s.n))
        restart_forgetting(s, challenger(s), s.challenger_theta)
        s.regrets[MIXTURE] = s.regret_squares[MIXTURE] = 0.0
    if beats_blend:
        s.moment_rows[0] = s.walk_rows[0] = 0.0
        note_regressors(s, constant_of(s))
        _restart_walks(s)
        restart_blend(s)
        clear(s.evidence, s.n)
    start_window(s)


@inline
def _trace(s: State) -> float:
    return s.trace_p[0].real if is_determined(main_factor(s)) else np.inf


def _fields(n: int, k: int, members: int, learnt: int) -> dict[str, Field]:
    return {
        **factor_fields(n),
        **likelihood_fields(members),
        **forgetting_fields(n, members),
        **regressor_fields(n),
        **walk_fields(n),
        **learner_fields(n, learnt),
        **blend_fields(n),
        **guard_fields(n),
        **movement_fields(n),
        **dict.fromkeys(("started", "gap"), NUMBER),
    }


AUTO = Recursion("auto", _fields, auto_step, _trace, unwatched)
