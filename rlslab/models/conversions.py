"""A model's dynamics as the systems of SciPy and of python-control."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rlslab.errors import InputError
from rlslab.models.dynamics import Dynamics
from rlslab.runtime.filters import monic

if TYPE_CHECKING:
    import scipy.signal


def to_scipy(dynamics: Dynamics, sample_time: float | None) -> "scipy.signal.dlti":
    from scipy import signal

    numerators, denominator = _in_powers_of_z(dynamics)
    if len(numerators) == 1:
        system = signal.TransferFunction([1.0], denominator, dt=sample_time or 1.0)
        # The constructor would drop leading coefficients that are small in the user's units.
        system.num = np.trim_zeros(numerators[0], "f") if numerators.any() else [0.0]
        return system
    # The observer form: all the inputs share one set of states.
    order, direct = len(denominator) - 1, numerators[:, :1].T
    transition = np.eye(order, k=1)
    transition[:, :1] = -denominator[1:, None]
    drive = numerators[:, 1:].T - denominator[1:, None] * direct
    return signal.StateSpace(transition, drive, np.eye(1, order), direct, dt=sample_time or 1.0)


def to_control(
    dynamics: Dynamics, sample_time: float | None, inputs: Sequence[str], output: str
) -> Any:
    try:
        import control
    except ImportError:
        raise InputError(
            'to_control needs python-control. Install the control extra: pip install ".[control]"'
        ) from None
    numerators, denominator = _in_powers_of_z(dynamics)
    # python-control keeps the point for naming a signal within a subsystem.
    *names, name = (column.replace(".", "_") for column in (*inputs, output))
    shared = [[denominator] * len(names)]
    return control.tf([list(numerators)], shared, sample_time or 1.0, inputs=names, outputs=[name])


def _in_powers_of_z(dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
    """The numerators and the denominator, all of one length, with the highest power first."""
    polynomials = [*map(dynamics.numerator, range(len(dynamics.b))), monic(dynamics.a)]
    length = max(map(len, polynomials))
    padded = np.array([np.pad(one, (0, length - len(one))) for one in polynomials])
    return padded[:-1], padded[-1]
