"""What the recursions on one QR factor share."""

from rlslab.kernels.compiler import inline
from rlslab.kernels.factor import (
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
from rlslab.kernels.simd.vectors import dot
from rlslab.kernels.state import Field, Measurement, State

# A squared innovation below this share of |y|² is rounding error, and says nothing of the noise.
ROUNDING = 1e-24


def factor_fields(n: int) -> dict[str, Field]:
    """The fields of a recursion that keeps one factor."""
    return {"factor": factor_field(n), "work": work_field(n)}


@inline
def main_factor(s: State) -> Factor:
    return factor_at(s.factor, s.work, s.n, s.n)


@inline
def factor_trace(s: State) -> float:
    return trace_of_p(main_factor(s))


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
