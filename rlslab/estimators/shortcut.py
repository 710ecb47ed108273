"""The fast path of `update`: one real measurement like the last, on arrays set up once."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from rlslab.estimators.bank import Output, Wanted
from rlslab.estimators.compiled_bank import CompiledBank
from rlslab.estimators.rows import Rows

_FLOAT = np.dtype(float)
_COV_ARGUMENT = 7


class Shortcut:
    """Returns the innovation or, with the state unchanged, None for anything unusual."""

    def __init__(self, bank: CompiledBank, like: Rows) -> None:
        rows = self._rows = copy.deepcopy(like)
        out = Output.allocate(rows, bank.parameters, Wanted())
        # With no room for θ, the kernel also spares itself tr(P).
        out = replace(out, theta=out.theta[:, :0])
        self._bank, self._kernel = bank, bank.kernel()
        self._arguments = bank.arguments(rows, 1, out)
        row = (0, 0) if rows.is_block else (0, 0, 0)
        self._x, self._y = rows.x[row], rows.y[0, 0]
        self._z = None if rows.instruments is None else rows.instruments[row]
        self._innovation = out.innovation[0, 0]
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
        rows, bank = self._rows, self._bank
        if z is not self._z and (self._z is None or not _fill(self._z, z)):
            return None
        if weights is not rows.weights and not self._set_noise(rows.weights, weights):
            return None
        if noise_cov is not rows.noise_cov and not self._set_noise(rows.noise_cov, noise_cov):
            return None
        backup = bank.states.tobytes()
        if self._kernel(*self._arguments):
            bank.states[...] = np.frombuffer(backup)
            bank.events.fill(0)
            return None
        bank.steps += 1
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
        self._arguments[_COV_ARGUMENT][...] = self._bank.noise_cov(self._rows)
        return True


def _fill(target: np.ndarray, value: Any) -> bool:
    if type(value) in (list, tuple) and all(isinstance(v, float | int) for v in value):
        value = np.array(value)
    if type(value) is not np.ndarray or value.shape != target.shape or value.dtype.kind not in "fi":
        return False
    target[...] = value
    return True
