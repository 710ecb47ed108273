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

    @classmethod
    def of(cls, theta: np.ndarray, orders: ArxOrders) -> "Dynamics":
        return cls(theta[orders.outputs], tuple(theta[lags] for lags in orders.inputs), orders.nk)

    @property
    def poles(self) -> np.ndarray:
        """The slowest first."""
        poles = np.roots(monic(self.a)).astype(complex)
        return np.array(sorted(poles, key=lambda pole: (-abs(pole), -pole.imag)), complex)

    @property
    def gains(self) -> np.ndarray:
        """How far each input moves y in the long run; infinite for an integrator."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.array([b.sum() for b in self.b]) / (1 + self.a.sum())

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
        return filtered(pulses.cumsum(axis=0), self.a)

    def frequency_responses(self, radians_per_row: np.ndarray) -> np.ndarray:
        """(frequencies, inputs), without the delays, whose phase would need no estimate."""
        shift = np.exp(-1j * radians_per_row)
        numerators = [np.polyval(b[::-1], shift) for b in self.b]
        return np.transpose(numerators / np.polyval(monic(self.a)[::-1], shift))


def dynamics_of(structure: Structure, theta: np.ndarray, ranges: Ranges) -> Dynamics:
    """A nonlinear model is linearised in the middle of the range that it was fitted on."""
    levels = {k: sum(ends) / 2 - structure.offsets.get(k, 0.0) for k, ends in ranges.items()}
    slopes = structure.terms.slopes(theta, levels)
    a, *b = (
        np.array([slope for lag, slope in slopes.items() if lag.column == column])
        for column in (structure.y, *structure.u)
    )
    return Dynamics(-a, tuple(b), structure.nk)
