"""A model's dynamics as the systems of SciPy and of python-control."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

from rlslab.errors import InputError, warn_caller
from rlslab.models.continuous import Continuous, in_units
from rlslab.models.dynamics import Dynamics
from rlslab.settings import flag, integer
from rlslab.text import listed, number

# SciPy takes leading coefficients below this for 0, whatever the units, and python-control with it.
_DROPPED = 1e-14


class _Small(signal.TransferFunction):
    """A transfer function with tiny coefficients, which its conversions keep."""

    def to_ss(self) -> signal.StateSpace:
        numerator = np.pad(self.num, (len(self.den) - len(self.num), 0))
        return signal.StateSpace(*_observer_form(numerator[None], self.den), **_timing(self.dt))

    def to_zpk(self) -> signal.ZerosPolesGain:
        roots = map(np.roots, (self.num, self.den))
        return signal.ZerosPolesGain(*roots, self.num[0], **_timing(self.dt))


class SmallTransferFunction(_Small, signal.dlti):
    """In discrete time."""


class SmallContinuousTransferFunction(_Small, signal.lti):
    """In continuous time."""


@dataclass(frozen=True)
class System:
    """A ratio of polynomials of one length for each input, in z or, without `dt`, in s."""

    numerators: np.ndarray
    denominator: np.ndarray
    dt: float | None
    row: float = 1.0
    """The unit of time of polynomials in s. A row keeps their coefficients of a similar size."""

    @classmethod
    def of(
        cls, dynamics: Dynamics, sample_time: float | None, continuous: bool, pade: int | None
    ) -> "System":
        pade = integer(None, "", at_most=10).checked(pade, "pade")
        if not flag(False, "").checked(continuous, "continuous"):
            if pade is not None:
                raise InputError(
                    "pade needs continuous=True. A discrete-time system holds its delay exactly."
                )
            return cls(*_in_powers_of_z(dynamics), sample_time or 1.0)
        found, row = Continuous.of(dynamics), sample_time or 1.0
        if pade:
            found = found.with_pade(pade)
        elif pade is None and found.dead_times.any():
            times = listed([number(row * time, 4) for time in found.dead_times], most=8)
            warn_caller(
                f"The continuous-time system leaves out the model's dead_time of {times}"
                f"{'' if sample_time else ' rows'}, which SciPy and python-control cannot hold. "
                "Give pade=3 to include a Padé approximation of that order, or pade=0 if you "
                "delay the input yourself."
            )
        return cls(found.numerators, found.denominator, None, row)

    def to_scipy(self) -> signal.lti | signal.dlti:
        if len(self.numerators) > 1:
            return signal.StateSpace(*self._state_space(), **_timing(self.dt))
        (numerator,), denominator = self._polynomials()
        small = SmallTransferFunction if self.dt else SmallContinuousTransferFunction
        kind = small if self._has_tiny_lead() else signal.TransferFunction
        system = kind([1.0], denominator, **_timing(self.dt))
        system.num = np.trim_zeros(numerator, "f") if numerator.any() else [0.0]
        return system

    def to_control(self, inputs: Sequence[str], output: str, form: str | None) -> Any:
        if form not in (None, "tf", "ss"):
            raise InputError(f'form is {form!r}. Give "tf" or "ss".')
        try:
            import control
        except ImportError:
            raise InputError(
                "to_control needs python-control. Install the control extra: "
                'pip install ".[control]"'
            ) from None
        # python-control keeps the point for naming a signal within a subsystem.
        *names, name = (column.replace(".", "_") for column in (*inputs, output))
        options = {"dt": self.dt or 0, "inputs": names, "outputs": [name]}
        is_tiny = self._has_tiny_lead()
        if form == "ss" or (form is None and is_tiny):
            return control.ss(*self._state_space(), **options)
        if is_tiny:
            warnings.warn(
                f"python-control drops coefficients below {_DROPPED:g} when it simulates a "
                'transfer function, and this one has some. Use form="ss".',
                stacklevel=3,
            )
        numerators, denominator = self._polynomials()
        return control.tf([list(numerators)], [[denominator] * len(names)], **options)

    def _polynomials(self) -> tuple[np.ndarray, np.ndarray]:
        return in_units(self.numerators, self.row), in_units(self.denominator, self.row)

    def _state_space(self) -> list[np.ndarray]:
        transition, drive, *outputs = _observer_form(self.numerators, self.denominator)
        return [transition / self.row, drive / self.row, *outputs]

    def _has_tiny_lead(self) -> bool:
        trimmed = (np.trim_zeros(numerator, "f") for numerator in self._polynomials()[0])
        return any(len(one) > 1 and abs(one[0]) <= _DROPPED for one in trimmed)


def _timing(dt: float | None) -> dict[str, float]:
    """SciPy's continuous-time systems take no `dt`, not even None."""
    return {"dt": dt} if dt else {}


def _observer_form(numerators: np.ndarray, denominator: np.ndarray) -> list[np.ndarray]:
    """A, B, C and D, with one set of states for all the inputs."""
    order, direct = len(denominator) - 1, numerators[:, :1].T
    transition = np.eye(order, k=1)
    transition[:, :1] = -denominator[1:, None]
    drive = numerators[:, 1:].T - denominator[1:, None] * direct
    return [transition, drive, np.eye(1, order), direct]


def _in_powers_of_z(dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
    """The numerators and the denominator, all of one length, with the highest power first."""
    polynomials = [*map(dynamics.numerator, range(len(dynamics.b))), dynamics.denominator]
    length = max(map(len, polynomials))
    padded = np.array([np.pad(one, (0, length - len(one))) for one in polynomials])
    return padded[:-1], padded[-1]
