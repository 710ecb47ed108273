"""The fast path of `update`: one real measurement like the last, on arrays set up once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rlslab.inputs.rows import Rows
from rlslab.kernels.arguments import Arguments
from rlslab.runtime.backends.base import Backend

_FLOAT = np.dtype(float)


class FastUpdater:
    """A kernel's call on one step, whose arrays `rows` shares. Its `update` is a `FastUpdate`."""

    def __init__(
        self,
        backend: Backend,
        rows: Rows,
        kernel: Callable[..., bool],
        arguments: Arguments,
        noise_cov: Callable[[Rows], np.ndarray],
    ) -> None:
        self._backend, self._rows, self._noise_cov = backend, rows, noise_cov
        self._kernel, self._arguments = kernel, arguments.for_driver()
        self._states, self._cov = arguments.memory.states, arguments.inputs.cov
        row = (0, 0) if rows.is_block else (0, 0, 0)
        self._x, self._y = rows.x[row], rows.y[0, 0]
        self._z = None if rows.instruments is None else rows.instruments[row]
        self._innovation = arguments.outputs.innovation[0, 0]
        # A memoryview reads and writes one number faster than an array does.
        self._scalar_y: Any = self._y.data
        self._scalar_innovation = self._innovation.data
        self._is_block, self._shape = rows.is_block, self._x.shape

    def update(self, x: Any, y: Any, weights: Any, noise_cov: Any, z: Any) -> Any:
        if type(x) is np.ndarray and x.dtype is _FLOAT and x.shape == self._shape:
            self._x[...] = x
        elif not _fill(self._x, x):
            return None
        if not self._is_block and isinstance(y, float):
            self._scalar_y[0] = y
        elif not _fill(self._y, y if self._is_block else [y]):
            return None
        rows, backend = self._rows, self._backend
        if z is not self._z and (self._z is None or not _fill(self._z, z)):
            return None
        if weights is not rows.weights and not self._set_noise(rows.weights, weights):
            return None
        if noise_cov is not rows.noise_cov and not self._set_noise(rows.noise_cov, noise_cov):
            return None
        backup = self._states.tobytes()
        if self._kernel(*self._arguments):
            self._states[...] = np.frombuffer(backup)
            backend.clear_events()
            return None
        backend.steps += 1
        return self._innovation.copy() if self._is_block else self._scalar_innovation[0]

    def _set_noise(self, checked: np.ndarray | None, value: Any) -> bool:
        """Take a positive number, or the very matrix that was checked last time."""
        if checked is None:
            return False
        if self._is_block:
            is_matrix = type(value) is np.ndarray and value.shape == checked.shape[2:]
            return is_matrix and value.dtype is _FLOAT and value.tobytes() == checked.tobytes()
        if not (isinstance(value, float | int) and 1e-100 < value < 1e100):
            return False
        checked[...] = value
        self._cov[...] = self._noise_cov(self._rows)
        return True


def _fill(target: np.ndarray, value: Any) -> bool:
    if type(value) in (list, tuple) and all(isinstance(v, float | int) for v in value):
        value = np.array(value)
    if type(value) is not np.ndarray or value.shape != target.shape or value.dtype.kind not in "fi":
        return False
    target[...] = value
    return True
