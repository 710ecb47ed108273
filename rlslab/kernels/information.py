"""What the recursions on one QR factor share."""

from rlslab.kernels.compiler import inline
from rlslab.kernels.factor import (
    MOST_FOR_PLAIN_LOOPS,
    Factor,
    absorb,
    diagonal_of_p,
    factor_at,
    factor_field,
    solve,
    trace_of_p,
    work_field,
)
from rlslab.kernels.simd.packs import Number
from rlslab.kernels.simd.vectors import dot, inner
from rlslab.kernels.state import Field, Measurement, State

# A squared innovation below this share of |y|² is rounding error, and says nothing of the noise.
ROUNDING = 1e-24
# The running tr(P), or 0 where it is not known; and the sum of the sizes that were rounded in it.
TRACE, ROUNDED = range(2)
# It is worked out anew once that sum is so many times itself, which keeps about 12 digits.
MOST_ROUNDED = 4096.0


def factor_fields(n: int) -> dict[str, Field]:
    """The fields of a recursion that keeps one factor."""
    return {"factor": factor_field(n), "work": work_field(n)}


@inline
def main_factor(s: State) -> Factor:
    return factor_at(s.factor, s.work, s.n, s.n)


@inline
def factor_trace(s: State) -> float:
    return trace_of_p(main_factor(s))


def running_trace_fields(n: int) -> dict[str, Field]:
    """For a recursion whose step costs n², where tr(P) from the factor would cost n³."""
    return {"running_trace": Field((2 * (n > MOST_FOR_PLAIN_LOOPS),), optional=True)}


@inline
def running_trace(s: State) -> float:
    is_known = s.n > MOST_FOR_PLAIN_LOOPS and s.running_trace[TRACE].real > 0
    return s.running_trace[TRACE].real if is_known else factor_trace(s)


@inline
def follow_trace(s: State, lam: float, predicted: float, increase: float = 0.0) -> None:
    """After P = P/λ − α·K·Kᴴ, with any `increase` of its trace before that."""
    if s.n <= MOST_FOR_PLAIN_LOOPS:
        return
    before = s.running_trace[TRACE].real
    grown = (before + increase) / lam if before > 0 else 0.0
    trace = grown - predicted * inner(s.gain, s.gain, s.n).real
    rounded = s.running_trace[ROUNDED].real / lam + grown
    if not rounded < MOST_ROUNDED * trace:
        trace, rounded = factor_trace(s), 0.0
    s.running_trace[TRACE], s.running_trace[ROUNDED] = trace, rounded


@inline
def lose_trace(s: State) -> None:
    """After any other change of the factor."""
    if s.n > MOST_FOR_PLAIN_LOOPS:
        s.running_trace[TRACE] = 0.0


@inline
def factor_diagonal(s: State) -> float:
    return diagonal_of_p(main_factor(s), s.diagonal)


@inline
def innovation(s: State, m: Measurement) -> Number:
    return m.y - dot(s.x, s.theta, s.n)


@inline
def update(s: State, m: Measurement, variance: float, lam: float) -> tuple[float, float]:
    """Ω = λΩ + x̄xᵀ/variance, and θ with it. Returns the predicted variance and P's size."""
    f = main_factor(s)
    predicted = absorb(f, s.x, m.y, variance, lam)
    return predicted, solve(f, s.theta, s.gain)
