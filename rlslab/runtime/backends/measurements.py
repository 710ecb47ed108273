"""Rows in the form in which a plugin's `step` gets them."""

from typing import Any

import numpy as np

from rlslab.runtime.rows import Rows

_NOISE = ("weights", "noise_cov")


class Measurements:
    """A scalar measurement has no axis for components. In a block, those present come first."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        missing = np.isnan(rows.y)
        for array in (rows.x, rows.instruments):
            if array is not None and (gaps := np.isnan(array)).any():
                missing |= gaps.any(axis=3)
        self.missing = missing
        self.present = missing.shape[2] - missing.sum(axis=2, dtype=np.intp)
        """For each trial and row, the number of components that are not missing."""
        self._arrays = {name: np.ascontiguousarray(a) for name, a in rows.arrays().items()}
        for name in self._arrays.keys() & _NOISE:
            matrices = self._arrays[name]
            if matrices.shape[:2] != missing.shape[:2]:
                self._arrays[name] = np.broadcast_to(matrices, (*missing.shape, missing.shape[2]))
        if not rows.is_block:
            self._arrays = {
                name: array[:, :, 0, 0].real if name in _NOISE else array[:, :, 0]
                for name, array in self._arrays.items()
            }
        elif missing.any():
            self._close_gaps()

    def _close_gaps(self) -> None:
        partial = self.missing.any(axis=2)
        missing = self.missing[partial]
        order, each = np.argsort(missing, axis=1, kind="stable"), np.arange(len(missing))[:, None]
        for name, array in self._arrays.items():
            part = array[partial]
            if name == "weights":
                # A missing component is struck from the covariance, which is their inverse.
                struck = missing[:, None] | missing[:, :, None]
                part = np.linalg.inv(np.where(struck, np.eye(part.shape[1]), np.linalg.inv(part)))
            part = part[each, order]
            if name in _NOISE:
                part = np.take_along_axis(part, order[:, None], axis=2)
            self._arrays[name] = array.copy()
            self._arrays[name][partial] = part

    def of_trial(self, trial: int) -> dict[str, np.ndarray]:
        """By the keywords of `step`, with time as the first axis."""
        return {name: array[trial] for name, array in self._arrays.items()}

    def at(self, trial: int, t: int) -> dict[str, Any]:
        """The arguments of one `step`, as copies."""
        if not self.rows.is_block:
            items = self._arrays.items()
            return {k: a[trial, t].copy() if a.ndim > 2 else a[trial, t] for k, a in items}
        k = self.present[trial, t]
        return {
            name: (array[trial, t, :k, :k] if name in _NOISE else array[trial, t, :k]).copy()
            for name, array in self._arrays.items()
        }
