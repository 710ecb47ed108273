"""A model's dynamics as the systems of SciPy and of python-control."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import signal

from rlslab.errors import InputError
from rlslab.models.dynamics import Dynamics
from rlslab.numerics.filters import monic

# SciPy takes leading coefficients below this for 0, whatever the units, and python-control with it.
_DROPPED = 1e-14


class SmallTransferFunction(signal.TransferFunction, signal.dlti):
    """A transfer function with tiny coefficients, which its conversions keep."""

    def to_ss(self) -> signal.StateSpace:
        numerator = np.pad(self.num, (len(self.den) - len(self.num), 0))
        return signal.StateSpace(*_observer_form(numerator[None], self.den), dt=self.dt)

    def to_zpk(self) -> signal.ZerosPolesGain:
        return signal.ZerosPolesGain(*map(np.roots, (self.num, self.den)), self.num[0], dt=self.dt)


def to_scipy(dynamics: Dynamics, sample_time: float | None) -> signal.dlti:
    numerators, denominator = _in_powers_of_z(dynamics)
    if len(numerators) > 1:
        return signal.StateSpace(*_observer_form(numerators, denominator), dt=sample_time or 1.0)
    kind = SmallTransferFunction if _has_tiny_lead(numerators) else signal.TransferFunction
    system = kind([1.0], denominator, dt=sample_time or 1.0)
    system.num = np.trim_zeros(numerators[0], "f") if numerators.any() else [0.0]
    return system


def to_control(
    dynamics: Dynamics,
    sample_time: float | None,
    inputs: Sequence[str],
    output: str,
    form: str | None,
) -> Any:
    if form not in (None, "tf", "ss"):
        raise InputError(f'form is {form!r}. Give "tf" or "ss".')
    try:
        import control
    except ImportError:
        raise InputError(
            'to_control needs python-control. Install the control extra: pip install ".[control]"'
        ) from None
    numerators, denominator = _in_powers_of_z(dynamics)
    # python-control keeps the point for naming a signal within a subsystem.
    *names, name = (column.replace(".", "_") for column in (*inputs, output))
    options = {"dt": sample_time or 1.0, "inputs": names, "outputs": [name]}
    is_tiny = _has_tiny_lead(numerators)
    if form == "ss" or (form is None and is_tiny):
        return control.ss(*_observer_form(numerators, denominator), **options)
    if is_tiny:
        warnings.warn(
            f"python-control drops coefficients below {_DROPPED:g} when it simulates a transfer "
            'function, and this one has some. Use form="ss".',
            stacklevel=3,
        )
    return control.tf([list(numerators)], [[denominator] * len(names)], **options)


def _has_tiny_lead(numerators: np.ndarray) -> bool:
    trimmed = (np.trim_zeros(numerator, "f") for numerator in numerators)
    return any(len(one) > 1 and abs(one[0]) <= _DROPPED for one in trimmed)


def _observer_form(numerators: np.ndarray, denominator: np.ndarray) -> list[np.ndarray]:
    """A, B, C and D, with one set of states for all the inputs."""
    order, direct = len(denominator) - 1, numerators[:, :1].T
    transition = np.eye(order, k=1)
    transition[:, :1] = -denominator[1:, None]
    drive = numerators[:, 1:].T - denominator[1:, None] * direct
    return [transition, drive, np.eye(1, order), direct]


def _in_powers_of_z(dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
    """The numerators and the denominator, all of one length, with the highest power first."""
    polynomials = [*map(dynamics.numerator, range(len(dynamics.b))), monic(dynamics.a)]
    length = max(map(len, polynomials))
    padded = np.array([np.pad(one, (0, length - len(one))) for one in polynomials])
    return padded[:-1], padded[-1]
