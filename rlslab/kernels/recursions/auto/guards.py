"""How the estimator survives bad readings.

A spike is left out. Whatever gets in all the same (a spike among the first rows, a burst of a
logger's codes, a spike that returns as a lag) can spoil every member. So a challenger, plain
least squares with no share in θ, starts from nothing in each window of rows. If it predicts far
better than the members, they start again from it.
"""

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.factor import Factor, absorb, factor_at, factor_field, forget_all, rank, solve
from rlslab.kernels.information import ROUNDING, main_factor
from rlslab.kernels.recursions.auto.regressors import acts
from rlslab.kernels.simd.packs import Number, abs2
from rlslab.kernels.simd.vectors import dot
from rlslab.kernels.state import NUMBER, Field, Measurement, State, array, history

# A row is suspect beyond this many standard deviations, once this many rows have told their size.
SPIKE = 10.0
ROWS_BEFORE_SPIKES = 10
# Suspect rows in a row are a real change once spikes would come like that less often than this.
UNLIKELY = 1e-5
LOWEST_SPIKE_RATE = 1e-3
SPIKE_RATE_ROWS = 1000
WINDOW_ROWS = 50
WINDOW_ROWS_PER_PARAMETER = 10
# The challenger wins against squared innovations that are this many times its own.
WINNING_RATIO = 2.0
# The members' noise level is held to this many times the challenger's.
NOISE_RATIO = 4.0


@inline
def is_spike(s: State, m: Measurement, e: Number, predicted: float) -> bool:
    """Is the row suspect, and not part of a run too long to be chance?

    Each regressor counts its own run, over the rows in which it acts, so that a change in the
    effect of a rare input is also followed.
    """
    limit = max(SPIKE**2 * s.noise[0].real * predicted, ROUNDING * abs2(m.y))
    is_suspect = s.rows[0].real >= ROWS_BEFORE_SPIKES and abs2(e) > limit
    rate, is_change = s.spike_rate[0].real, False
    for j in range(s.n):
        if acts(s, j):
            s.chances[j] = s.chances[j] * max(rate, LOWEST_SPIKE_RATE) if is_suspect else 1.0
            is_change |= s.chances[j].real < UNLIKELY
    result = is_suspect and not is_change
    s.spike_rate[0] = rate + ((1.0 if result else 0.0) - rate) / SPIKE_RATE_ROWS
    return result


@inline
def challenger(s: State) -> Factor:
    return factor_at(s.challenger, s.work, s.n, s.n)


@inline
def challenge(s: State, m: Measurement, blend_error: Number, mixture_error: Number) -> bool:
    """Give the challenger a row, with the innovations that it is up against. Is the window over?"""
    f, window = challenger(s), WINDOW_ROWS + WINDOW_ROWS_PER_PARAMETER * s.n
    spread = absorb(f, s.x, m.y, m.variance, 1.0)
    s.window_rows[0] += 1.0
    s.window_energy[0] += abs2(m.y)
    rows = s.window_rows[0].real
    if rows > window // 2 and 1 / spread > 0:
        s.challenger_loss[0] += abs2(m.y - dot(s.x, s.challenger_theta, s.n))
        s.mixture_loss[0] += abs2(mixture_error)
        s.blend_loss[0] += abs2(blend_error)
    if rows >= window // 2:
        solve(f, s.challenger_theta, s.first_gain)
    return rows >= window


@routine
def judge_window(s: State) -> tuple[bool, bool]:
    """Has the challenger beaten the forgetting members' mixture, and the whole blend?"""
    f, rows = challenger(s), s.window_rows[0].real
    residual_sum, rounding = f.cost[0].real, ROUNDING * s.window_energy[0].real
    if rounding == 0 or (residual_sum <= rounding and rank(f) < rank(main_factor(s))):
        # A plant at rest repeats one row. To fit that exactly proves nothing.
        return False, False
    noise = max(residual_sum, rounding) / (rows - rank(f))
    s.noise[0] = min(s.noise[0].real, NOISE_RATIO * noise)
    # Half a window that happens to be calm does not count for less than the whole one's noise.
    limit = WINNING_RATIO * max(s.challenger_loss[0].real, noise * rows / 2)
    return s.mixture_loss[0].real > limit, s.blend_loss[0].real > limit


@inline
def start_window(s: State) -> None:
    forget_all(challenger(s))
    s.window_rows[0] = s.window_energy[0] = 0.0
    s.challenger_loss[0] = s.mixture_loss[0] = s.blend_loss[0] = 0.0


def guard_fields(n: int) -> dict[str, Field]:
    losses = ("challenger_loss", "mixture_loss", "blend_loss")
    return {
        "challenger": history(*factor_field(n).shape),
        **dict.fromkeys(("challenger_theta", "chances"), array(n)),
        **dict.fromkeys(("spike_rate", "window_rows", "window_energy", *losses), NUMBER),
    }
