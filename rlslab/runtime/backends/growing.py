"""The backend of a window of a duration, whose state grows with the rows that are in it."""

from dataclasses import replace

import numpy as np

from rlslab.errors import InputError
from rlslab.inputs.rows import Rows
from rlslab.kernels.arguments import EDGE, NOW
from rlslab.runtime.backends.compiled import CompiledBackend

LARGEST_STATE = 2 << 30


class GrowingBackend(CompiledBackend):
    def _timing(self, rows: Rows) -> np.ndarray:
        timing, states = super()._timing(rows), self._current()
        most = 0
        for own in timing:
            own = own[~np.isnan(own[:, NOW])]
            # The row that arrives is in the window even if the edge has been rounded onto it.
            oldest = np.searchsorted(own[:, NOW], own[:, EDGE], "right")
            most = max(most, int((np.arange(1, len(own) + 1) - oldest).max(initial=1)))
        needed = int((states["slot"] - states["oldest"]).real.max()) + most * rows.y.shape[2]
        if needed > self.layout.sizes["length"]:
            self._grow(needed + needed // 4)
        return timing

    def _grow(self, length: int) -> None:
        old, states = self.layout, self.states
        self.spec = replace(self.spec, sizes={**self.spec.sizes, "length": length})
        self.layout = self.spec.recursion.layout(self.parameters, **self.spec.sizes)
        if self.layout.size * states.itemsize > LARGEST_STATE:
            raise InputError(
                f"A window of this duration holds so many rows that it needs over 2 GB for "
                f"{self.parameters} parameters. Shorten estimator.duration, or use rls with "
                "estimator.half_life."
            )
        self.states = self.layout.allocate(len(states), states.dtype)
        for key, place in old.places.items():
            start = self.layout.places[key].start
            self.states[:, start : start + place.stop - place.start] = states[:, place]

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        length = len(arrays["tails"]) - 1
        if length > self.layout.sizes["length"]:
            self._grow(length)
        oldest, lap_start, slot = (arrays[key].real for key in ("oldest", "lap_start", "slot"))
        if not (0 <= oldest <= lap_start <= min(slot, length) and slot - oldest <= length):
            raise ValueError("the window is out of range")
        super().restore(arrays)
