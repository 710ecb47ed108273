from collections.abc import Iterator

import numpy as np

from rlslab.data.generator import Draws, spans
from rlslab.data.static import Static
from rlslab.errors import InputError
from rlslab.registry import register
from rlslab.settings import choice, integer, number


@register("drifting")
class Drifting(Static):
    """A simulated regression whose parameters change over time.

    They follow a random walk, jump, rise or fall steadily, oscillate, or alternate between a slow
    and a fast random walk. In all other respects the data are those of `static`.
    """

    motion = choice(
        "walk", "how the parameters change", ("walk", "jumps", "ramp", "sine", "alternating")
    )
    drift = number(0.01, "standard deviation of a step of the random walk", at_least=0)
    period = integer(600, "period of the jumps, the sine or the alternation, in steps", at_least=2)
    amplitude = number(
        1.0, "size of a jump, amplitude of the sine, or rise of the ramp in one period", at_least=0
    )
    calm = number(
        0.01, "for alternating: factor on `drift` in the slow half of a period", at_least=0
    )
    moving = integer(
        None, "how many parameters change, from the first on; by default all", at_least=1
    )

    def check(self) -> None:
        super().check()
        if self.moving is not None and self.moving > self.n:
            raise InputError(f"data.moving must be at most data.n, which is {self.n}.")

    def drift_load(self) -> float | None:
        return (self.moving or self.n) * self.drift**2 if self.motion == "walk" else None

    def paths(self, draws: Draws, steps: int, length: int) -> Iterator[np.ndarray]:
        paths = self._paths_of_all(draws, steps, length)
        if self.moving is None:
            return paths
        return (path * (np.arange(self.n) < self.moving) for path in paths)

    def _paths_of_all(self, draws: Draws, steps: int, length: int) -> Iterator[np.ndarray]:
        index = np.arange(self.n)
        position: np.ndarray | float = 0.0
        for start, size in spans(steps, length):
            t = np.arange(start, start + size)
            if self.motion == "ramp":
                yield self.amplitude * (t[None, :, None] / self.period) * (-1.0) ** index
            elif self.motion == "sine":
                turns = t[None, :, None] % self.period / self.period + index / (2 * self.n)
                yield self.amplitude * np.sin(2 * np.pi * turns)
            else:
                moves = self._moves(draws, t)
                moves[:, 0] += position
                path = np.cumsum(moves, axis=1, out=moves)
                position = path[:, -1]
                yield path

    def _moves(self, draws: Draws, t: np.ndarray) -> np.ndarray:
        if self.motion == "jumps":
            jumping = (t % self.period == 0) & (t > 0)
            jumps = self.amplitude * draws.normal("drift", int(jumping.sum()), self.n)
            moves = np.zeros((len(jumps), len(t), self.n), jumps.dtype)
            moves[:, jumping] = jumps
            return moves
        moves = draws.normal("drift", len(t), self.n)
        moves *= self.drift
        if self.motion == "alternating":
            moves[:, t % self.period < self.period / 2] *= self.calm
        return moves
