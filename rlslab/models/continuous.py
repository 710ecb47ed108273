"""The continuous-time system that gives a model's rows when its inputs are held between them.

A step response is a solution of s·D(s), where D has the logarithms of the model's poles as its
roots. So n + 1 of its samples fix it, and its derivatives at the start give the numerator. No step
divides by a pole or by a difference of poles, which may therefore be slow, repeated or 1.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import numpy as np

from rlslab.errors import InputError
from rlslab.models.dynamics import Dynamics
from rlslab.numerics.batch import least_squares
from rlslab.numerics.filters import filtered
from rlslab.text import counted, number

_ROUNDING = 1e-10
"""A coefficient is 0 if it is so much smaller than the others."""
_NEARLY_A_ROW = 0.99


class NoEquivalentError(InputError):
    """No continuous-time system has a model's response."""


@dataclass(frozen=True)
class Continuous:
    """exp(−dead_timeⱼ·s)·Nⱼ(s) / D(s) for each input j, with time counted in rows."""

    numerators: np.ndarray
    """(inputs, order + 1). Here and in the denominator, the highest power is first."""
    denominator: np.ndarray
    dead_times: np.ndarray

    @classmethod
    def of(cls, dynamics: Dynamics) -> "Continuous":
        denominator = _denominator(dynamics.poles)
        found = [_of_input(dynamics, index, denominator) for index in range(len(dynamics.b))]
        numerators, delays = map(np.array, zip(*found, strict=True))
        return cls(numerators, denominator, delays)

    def with_pade(self, order: int) -> "Continuous":
        """With each dead time replaced by its Padé approximation."""
        powers = np.arange(order, -1, -1)
        weights = np.array([math.comb(order, k) / math.perm(2 * order, k) for k in powers])
        lags = [weights * delay**powers if delay else np.ones(1) for delay in self.dead_times]
        lags = [lag / lag[0] for lag in lags]
        numerators = []
        for index, (numerator, lag) in enumerate(zip(self.numerators, lags, strict=True)):
            mirrored = lag * (-1.0) ** powers[-len(lag) :]
            factors = [*lags[:index], mirrored, *lags[index + 1 :]]
            numerators.append(reduce(np.convolve, factors, numerator))
        denominator = reduce(np.convolve, lags, self.denominator)
        return Continuous(np.array(numerators), denominator, np.zeros(len(lags)))


def in_units(polynomials: np.ndarray, sample_time: float) -> np.ndarray:
    """Polynomials in s of a `Continuous`, for time in the unit of `sample_time`."""
    return polynomials / float(sample_time) ** np.arange(polynomials.shape[-1])


def dead_times(dynamics: Dynamics) -> np.ndarray:
    """In rows, for each input. The hold accounts for one row of a delay, so that is left out."""
    found = np.maximum(np.array(dynamics.nk, float) - 1, 0)
    for index in range(len(found)):
        with suppress(NoEquivalentError):
            found[index] = _of_input(dynamics, index, _denominator(dynamics.poles))[1]
    return found


def _expm(matrices: np.ndarray) -> np.ndarray:
    # SciPy is slow to import, and most commands never get here.
    from scipy.linalg import expm

    return expm(matrices)


def _refusal(reason: str, remedy: str) -> NoEquivalentError:
    return NoEquivalentError(
        f"The model has no equivalent in continuous time, because {reason}. {remedy}, or use the "
        "discrete-time system."
    )


def _denominator(poles: np.ndarray) -> np.ndarray:
    remedy = "Such a pole is mostly one too many. Fit again with a lower data.na"
    if (abs(poles) < _ROUNDING).any():
        raise _refusal("it has a pole at 0", remedy)
    if negative := [pole.real for pole in poles.tolist() if pole.imag == 0 and pole.real < 0]:
        raise _refusal(f"its pole at {number(negative[0])} is on the negative axis", remedy)
    return np.atleast_1d(np.poly(np.log(poles))).real


def _of_input(dynamics: Dynamics, index: int, denominator: np.ndarray) -> tuple[np.ndarray, float]:
    """Its numerator and its dead time."""
    order, b, delay = len(denominator) - 1, dynamics.b[index], dynamics.nk[index]
    used = np.flatnonzero(abs(b) > _ROUNDING * abs(b).max())
    if not len(used):
        return np.zeros(order + 1), max(delay - 1, 0)
    b, delay = b[used[0] : used[-1] + 1], delay + int(used[0])
    if len(b) > order + 1:
        reason = f"an input has {len(b)} terms, and {counted(order, 'pole')} can have {order + 1}"
        raise _refusal(reason, f"Fit again with data.nb={order + 1} or a higher data.na")
    if delay and len(b) <= order:
        b, delay = np.append(0.0, b), delay - 1
    rows = 3 * (order + 1)
    steps = filtered(np.pad(b, (0, rows - len(b))).cumsum(), dynamics.denominator[1:])
    # The state holds the step response and its derivatives, and changes at `rates` times itself.
    rates = np.eye(order + 1, k=1)
    rates[-1, 1:] = -denominator[:0:-1]
    state = _state_behind(steps, rates)
    early = _head_start(rates, state) if delay and b[0] else 0.0
    state = _expm(-early * rates) @ state
    is_rounding = abs(state) <= _ROUNDING * abs(b).max()
    state[np.logical_and.accumulate(is_rounding)] = 0
    return np.convolve(denominator, state)[: order + 1], delay - early


def _state_behind(steps: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The first of a response's samples fix its state at the start, and the others check it."""
    size = len(rates)
    with np.errstate(all="ignore"):
        transition, samples = _expm(rates), np.eye(len(steps), size)
        for row in range(1, len(steps)):
            samples[row] = samples[row - 1] @ transition
    if abs(samples).max() < 1e100:
        state = least_squares(samples[:size], steps[:size])
        if abs(samples @ state - steps).max() <= 1e-6 * abs(steps).max():
            return state
    raise _refusal("rounding errors would swamp it", "Fit again with a lower data.na")


def _head_start(rates: np.ndarray, state: np.ndarray) -> float:
    """How long before its first row a response began, as a fraction of a row.

    Any fraction gives the same rows, with a jump at the start. A plant seldom jumps, so the
    response is followed back to where it is 0, or else to where it turns away from 0.
    """
    from scipy.optimize import brentq

    times = np.linspace(0, 1, 33)

    def earlier(time: float, derivative: int) -> float:
        return float(_expm(-time * rates)[derivative] @ state)

    states = _expm(-times[:, None, None] * rates) @ state
    for derivative in range(min(2, len(state))):
        signs = np.sign(states[:, derivative])
        changes = np.flatnonzero(signs[:-1] * signs[1:] <= 0)
        if len(changes) and signs[0]:
            time = brentq(earlier, *times[changes[0] :][:2], args=(derivative,), xtol=1e-15)
            if time < 1 and abs(earlier(time, 0)) < abs(state[0]):
                return time
    # Noise can put the 0 just beyond a whole row, where the row before would show the jump.
    return _NEARLY_A_ROW if abs(earlier(_NEARLY_A_ROW, 0)) < 0.2 * abs(state[0]) else 0.0
