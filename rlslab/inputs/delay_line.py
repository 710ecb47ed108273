"""The rows x(t) = (u(t), u(t−1), …) of a filter, as a view of its samples."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rlslab.errors import InputError
from rlslab.inputs.frames import is_pandas, shared_index
from rlslab.inputs.rows import MAX_PARAMETERS, Rows, to_numbers
from rlslab.settings import integer

TAPS = integer(None, "", at_least=1, at_most=MAX_PARAMETERS)


class DelayLine(Rows):
    """One trial without infinities, whose x takes no memory and is not contiguous.

    It goes to a backend's `take`, never to its `feed`.
    """

    @classmethod
    def of(cls, last_row: np.ndarray, u: np.ndarray, y: np.ndarray) -> Self:
        """The rows that follow the one that was `last_row`."""
        dtype = np.result_type(last_row, u, y)
        # With the samples reversed, each row is a contiguous stretch of them.
        newest_first = np.concatenate([u[::-1], last_row], dtype=dtype)
        x = sliding_window_view(newest_first, len(last_row))[::-1][1:]
        return cls(x[None, :, None], np.ascontiguousarray(y, dtype)[None, :, None])

    def during(self, part: slice) -> Self:
        return replace(self, x=self.x[:, part], y=self.y[:, part])

    def laid_out(self) -> Rows:
        return Rows(np.ascontiguousarray(self.x), self.y)

    def as_complex(self) -> Self:
        if self.shape.is_complex:
            return self
        last_row = np.append(self.x[0, 0, 0, 1:], 0j)
        return self.of(last_row, self.x[0, :, 0, 0], self.y[0, :, 0])

    def energy(self) -> float:
        """The mean of ‖x‖² for rows that begin with zeros, as `scaling.energy_of` gives it."""
        sizes, n = abs(self.x[0, :, 0, 0]), self.shape.n
        is_missing = np.isnan(sizes)
        sizes[is_missing] = 0.0
        if not sizes.any():
            return 0.0
        # A sample is in n rows, unless they end before that.
        uses = np.minimum(np.arange(self.steps, 0.0, -1.0), n)
        with np.errstate(over="ignore"):
            total = float((sizes**2 * uses).sum())
        return max(total / (self.steps - uses[is_missing].sum() / n), np.finfo(float).tiny)


def checked_signals(u: Any, y: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """A caller's input and output as floating-point vectors, and their pandas index or None."""
    given = {"u": u, "y": y}
    index = shared_index({name: a.index for name, a in given.items() if is_pandas(a)})
    u, y = (_checked_signal(value, name) for name, value in given.items())
    if len(u) != len(y):
        raise InputError(
            f"u has {len(u):,} samples and y has {len(y):,}. Cut them to the same length."
        )
    return u, y, index


def _checked_signal(value: Any, name: str) -> np.ndarray:
    samples = np.atleast_1d(to_numbers(value, name))
    if samples.shape[1:] not in ((), (1,)):
        remedy = ", or give a matrix of regressors to run" if name == "u" else ""
        raise InputError(
            f"{name} has shape {samples.shape}, but must be one signal. Choose a channel, as in "
            f"{name}[:, 0]{remedy}."
        )
    if (is_infinite := np.isinf(samples)).any():
        raise InputError(
            f"{name} is infinite at sample {is_infinite.argmax()}. Fix the value, or write NaN to "
            "leave it out."
        )
    return samples.reshape(-1)
