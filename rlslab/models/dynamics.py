"""What a model with lags does: its poles, gains and responses."""

from dataclasses import dataclass

import numpy as np

from rlslab.inputs.rows import ArxOrders
from rlslab.models.columns import Ranges
from rlslab.models.structure import Structure
from rlslab.numerics.filters import filtered, monic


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


def dynamics_of(structure: Structure, theta: np.ndarray, ranges: Ranges) -> Dynamics:
    """A nonlinear model is linearised in the middle of the range that it was fitted on."""
    levels = {k: sum(ends) / 2 - structure.offsets.get(k, 0.0) for k, ends in ranges.items()}
    slopes = structure.terms.slopes(theta, levels)
    a, *b = (
        np.array([slope for lag, slope in slopes.items() if lag.column == column])
        for column in (structure.y, *structure.u)
    )
    return Dynamics(-a, tuple(b), structure.nk, structure.integrator)
