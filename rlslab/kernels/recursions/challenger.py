"""How the mixture survives bad readings.

A lone spike is left out. Whatever gets in all the same (a spike among the first rows, a burst of
a logger's codes, a spike that returns as a lag) can spoil every member. So a challenger, plain
least squares with no weight in θ, starts from nothing in each window of rows. If it predicts far
better than the mixture, the members start again from it.
"""

from rlslab.kernels.compiler import inline, routine
from rlslab.kernels.factor import Factor, absorb, factor_at, factor_field, forget_all, rank, solve
from rlslab.kernels.information import ROUNDING
from rlslab.kernels.simd.packs import Number, abs2
from rlslab.kernels.simd.vectors import dot
from rlslab.kernels.state import NUMBER, Field, Measurement, State, array

WINDOW_ROWS = 50
WINDOW_ROWS_PER_PARAMETER = 10
# The challenger wins if the mixture's squared innovations are this many times its own.
WINNING_RATIO = 2.0
# The mixture's noise level is held to this many times the challenger's.
NOISE_RATIO = 4.0


@inline
def is_lone_spike(s: State, is_suspect: bool) -> bool:
    """A suspect row that follows another is a real change.

    Each regressor remembers the last row in which it was not 0, so that a change in the effect
    of a rare input is also followed.
    """
    is_repeated = False
    for j in range(s.n):
        if s.x[j] != 0:
            is_repeated |= s.was_suspect[j] != 0
            s.was_suspect[j] = 1.0 if is_suspect else 0.0
    return is_suspect and not is_repeated


@inline
def challenger(s: State) -> Factor:
    return factor_at(s.challenger, s.work, s.n, s.n)


@inline
def challenge(s: State, m: Measurement, e: Number) -> bool:
    """Give the challenger a row whose innovation in the mixture was e. Has the window ended?"""
    f, window = challenger(s), WINDOW_ROWS + WINDOW_ROWS_PER_PARAMETER * s.n
    spread = absorb(f, s.x, m.y, m.variance, 1.0)
    s.window_rows[0] += 1.0
    s.window_energy[0] += abs2(m.y)
    rows = s.window_rows[0].real
    if rows > window // 2 and 1 / spread > 0:
        s.challenger_loss[0] += abs2(m.y - dot(s.x, s.challenger_theta, s.n))
        s.mixture_loss[0] += abs2(e)
    if rows >= window // 2:
        solve(f, s.challenger_theta, s.member_gain)
    return rows >= window


@routine
def judge_window(s: State, members_rank: int) -> bool:
    """Hold the noise level to the challenger's, and say whether the challenger has won."""
    f, rows = challenger(s), s.window_rows[0].real
    residual_sum, rounding = f.cost[0].real, ROUNDING * s.window_energy[0].real
    if rounding == 0 or (residual_sum <= rounding and rank(f) < members_rank):
        # A plant at rest repeats one row. To fit that exactly proves nothing.
        return False
    noise = max(residual_sum, rounding) / (rows - rank(f))
    s.noise[0] = min(s.noise[0].real, NOISE_RATIO * noise)
    # Half a window that happens to be calm does not count for less than the whole one's noise.
    loss = max(s.challenger_loss[0].real, noise * rows / 2)
    return s.mixture_loss[0].real > WINNING_RATIO * loss


@inline
def start_window(s: State) -> None:
    forget_all(challenger(s))
    s.window_rows[0] = s.window_energy[0] = s.challenger_loss[0] = s.mixture_loss[0] = 0.0


def challenger_fields(n: int) -> dict[str, Field]:
    numbers = ("window_rows", "window_energy", "challenger_loss", "mixture_loss")
    return {
        "challenger": factor_field(n),
        **dict.fromkeys(("challenger_theta", "was_suspect"), array(n)),
        **dict.fromkeys(numbers, NUMBER),
    }
