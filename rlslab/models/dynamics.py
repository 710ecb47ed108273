"""What a model with lags does: its poles, gains and responses."""

import math
from dataclasses import dataclass

import numpy as np

from rlslab.inputs.rows import ArxOrders
from rlslab.models.columns import Ranges
from rlslab.models.feedback import at_middle, pulse_responses
from rlslab.models.structure import Structure
from rlslab.models.terms import Lag, Power
from rlslab.numerics.filters import filtered, monic

MOST_POLES = 400
"""A term such as lag(y, 8760) gives more, which would take minutes to find unasked."""


@dataclass(frozen=True)
class Dynamics:
    """A(q)·y(t) = Σ Bⱼ(q)·uⱼ(t − nkⱼ), with `a` for A and an entry of `b` for each input."""

    a: np.ndarray
    b: tuple[np.ndarray, ...]
    nk: tuple[int, ...]
    integrator: bool = False
    """The equation is then for the change of y from row to row."""

    @classmethod
    def of(cls, theta: np.ndarray, orders: ArxOrders) -> "Dynamics":
        return cls(theta[orders.outputs], tuple(theta[lags] for lags in orders.inputs), orders.nk)

    @property
    def denominator(self) -> np.ndarray:
        """In powers of q⁻¹, with any integrator."""
        return np.convolve(monic(self.a), [1.0, -1.0] if self.integrator else [1.0])

    @property
    def poles(self) -> np.ndarray:
        """The slowest first. An integrator's is exactly 1."""
        poles = [*np.roots(monic(self.a)), *([1.0] if self.integrator else [])]
        return np.array(sorted(poles, key=lambda pole: (-abs(pole), -pole.imag)), complex)

    @property
    def gains(self) -> np.ndarray:
        """How far each input moves y in the long run; with an integrator, in each row."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.array([b.sum() for b in self.b]) / (1 + self.a.sum())

    def gains_in(self, sample_time: float | None) -> np.ndarray:
        """The same, with an integrator's rate per unit of time."""
        return self.gains / (sample_time if self.integrator and sample_time else 1.0)

    def modes(self, sample_time: float | None) -> dict[str, np.ndarray]:
        """The time constant, natural frequency and damping of each pole or pair, but those at 0."""
        poles = self.poles
        s = np.log(poles[(poles.imag >= 0) & (poles != 0)]) / (sample_time or 1.0)
        decay = 0.0 - s.real
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                "time_constant": 1 / decay,
                "frequency": abs(s) / (2 * np.pi),
                "damping": np.where(s == 0, 1.0, decay / abs(s)),
            }

    def resonances(self, sample_time: float | None) -> np.ndarray:
        """A row of frequency and damping for each pair of poles that gives the gain a peak."""
        poles = self.poles
        s = np.log(poles[poles.imag > 0]) / (sample_time or 1.0)
        s = s[abs(s.real) < s.imag]
        return np.column_stack([abs(s) / (2 * np.pi), -s.real / abs(s)])

    @property
    def time_constants(self) -> np.ndarray:
        """In rows, for each pole or pair of poles that decays."""
        sizes = [abs(pole) for pole in self.poles if pole.imag >= 0 and 0 < abs(pole) < 1]
        return -1 / np.log(sizes)

    def numerator(self, index: int) -> np.ndarray:
        """An input's B with its delay, in powers of q⁻¹."""
        return np.append(np.zeros(self.nk[index]), self.b[index])

    def step_responses(self, rows: int) -> np.ndarray:
        """(rows, inputs): y after each input has risen by 1 in row 0."""
        pulses = np.zeros((rows, len(self.b)))
        for index, column in enumerate(pulses.T):
            numerator = self.numerator(index)[:rows]
            column[: len(numerator)] = numerator
        responses = filtered(pulses.cumsum(axis=0), self.a)
        return responses.cumsum(axis=0) if self.integrator else responses

    def frequency_responses(self, radians_per_row: np.ndarray) -> np.ndarray:
        """(frequencies, inputs), without the delays, whose phase would need no estimate."""
        shift = np.exp(-1j * radians_per_row)
        numerators = [np.polyval(b[::-1], shift) for b in self.b]
        return np.transpose(numerators / np.polyval(self.denominator[::-1], shift))


def dynamics_of(
    structure: Structure, theta: np.ndarray, ranges: Ranges, feeds_entries: bool = True
) -> Dynamics:
    """A nonlinear model is linearised in the middle of the range that it was fitted on."""
    feeds_entries &= bool(structure.fed_entries)
    if feeds_entries:
        # An integrator's pole does not stay at 1 when the output is fed back.
        structure, theta = structure.in_levels, structure.theta_in_levels(theta)
    levels = {k: sum(ends) / 2 - structure.offsets.get(k, 0.0) for k, ends in ranges.items()}
    slopes = structure.terms.slopes(theta, levels)
    a, *b = (
        np.array([slope for lag, slope in slopes.items() if lag.column == column])
        for column in (structure.y, *structure.u)
    )
    dynamics = Dynamics(-a, tuple(b), structure.nk, structure.integrator)
    if not feeds_entries:
        return dynamics
    middle = structure.entries.added_to(at_middle(structure, ranges, structure.lags + 1))
    for term, weight in zip(structure.terms, theta.tolist(), strict=True):
        if isinstance(term, Power) and term.column in structure.fed_entries:
            level = middle[term.column][-1] - structure.offsets.get(term.column, 0.0)
            slope = weight * term.degree * math.prod([level] * (term.degree - 1))
            slopes[Lag(term.column)] = slopes.get(Lag(term.column), 0.0) + slope
    return _with_entries(dynamics, structure, slopes, ranges)


def _with_entries(
    dynamics: Dynamics, structure: Structure, slopes: dict[Lag, float], ranges: Ranges
) -> Dynamics:
    """With the way from the output and the inputs through the entries that are fed back."""
    # A running sum is 1/(1 − q⁻¹), so both sides are multiplied by that denominator.
    depth = max(structure.entries.depth_of_sums(entry) for entry in structure.fed_entries)
    rows = structure.lags + depth + 1

    def polynomial(own: np.ndarray, column: str, sign: int) -> np.ndarray:
        total = np.pad(own, (0, rows - len(own)))
        pulses = pulse_responses(structure, ranges, column, rows) if column in used else {}
        for lag, slope in slopes.items():
            # An entry has no slope where the middle of the ranges lies outside its domain.
            moves = np.nan_to_num(pulses.get(lag.column, 0 * total))
            total[lag.delay :] += sign * slope * moves[: rows - lag.delay]
        total = np.diff(total, depth, prepend=np.zeros(depth))
        return np.trim_zeros(np.where(abs(total) > 1e-9 * abs(total).max(), total, 0.0), "b")

    used = {name for entry in structure.fed_entries for name in structure.entries.sources(entry)}
    whole = [polynomial(dynamics.numerator(i), name, 1) for i, name in enumerate(structure.u)]
    nk = [
        min([own, *np.flatnonzero(b)[:1].tolist()])
        for b, own in zip(whole, dynamics.nk, strict=True)
    ]
    b = [one[delay:] if one.any() else np.zeros(1) for one, delay in zip(whole, nk, strict=True)]
    return Dynamics(polynomial(dynamics.denominator, structure.y, -1)[1:], tuple(b), tuple(nk))
