"""What the built-in generators share: their random streams, and what can go wrong on a rig."""

import math
import zlib
from collections.abc import Iterator

import numpy as np

from rlslab.data.base import Chunk, Simulation
from rlslab.errors import InputError
from rlslab.inputs.samples import Samples
from rlslab.kernels.random import random_numbers
from rlslab.settings import choice, number


class Draws:
    """Random numbers for some trials, with the trial as first axis and time as second.

    Each purpose has a stream of its own, so adding outliers leaves all else as it was.
    """

    def __init__(self, seed: int, trials: range, is_complex: bool = False) -> None:
        self.seed, self.trials, self.is_complex = seed, trials, is_complex
        self._states: dict[str, np.ndarray] = {}

    def uniform(self, purpose: str, *shape: int) -> np.ndarray:
        """In (0, 1]."""
        return self._draw(purpose, False, shape)

    def normal(self, purpose: str, *shape: int) -> np.ndarray:
        """With mean square 1; circular if the data are complex."""
        if not self.is_complex:
            return self._draw(purpose, True, shape)
        return self._draw(purpose, True, (*shape, 2)).view(complex)[..., 0] * math.sqrt(0.5)

    def student(self, purpose: str, freedom: float, *shape: int) -> np.ndarray:
        """Student's t with mean square 1, by Bailey's polar method."""
        pair = self.uniform(purpose, *shape, 2)
        radius = np.sqrt((freedom - 2) * (pair[..., 0] ** (-2 / freedom) - 1))
        angle = 2 * np.pi * pair[..., 1]
        return radius * (np.exp(1j * angle) * math.sqrt(0.5) if self.is_complex else np.cos(angle))

    def _draw(self, purpose: str, normal: bool, shape: tuple[int, ...]) -> np.ndarray:
        count = len(self.trials)
        states = self._states.setdefault(purpose, np.zeros((count, 4), np.uint64))
        out = np.empty((count, math.prod(shape)))
        key = zlib.crc32(purpose.encode())
        random_numbers(states, self.seed, self.trials.start, key, normal, out)
        return out.reshape(count, *shape)


class Generator(Simulation):
    """A simulation that makes its trials chunk by chunk, in compiled code."""

    noise = number(1.0, "standard deviation of the noise", at_least=0, at_most=1e100)
    tails = number(None, "makes the noise Student's t, with these degrees of freedom", above=2)
    outliers = number(0.0, "fraction of the outputs that are outliers", at_least=0, at_most=1)
    outlier_size = number(
        100.0, "size of an outlier, in units of `noise`", at_least=0, at_most=1e40
    )
    missing = number(0.0, "fraction of the outputs that are missing", at_least=0, below=1)
    idle = choice(
        "never",
        "holds the regressors or the input still for a part of the run",
        ("never", "zero", "constant"),
    )
    idle_from = number(
        0.25, "start of that part, as a fraction of the steps", at_least=0, at_most=1
    )
    idle_until = number(0.75, "end of that part, as a fraction of the steps", at_least=0, at_most=1)

    def check(self) -> None:
        if self.idle_from > self.idle_until:
            raise InputError("data.idle_from is after data.idle_until. Swap them.")

    def trial(self, steps: int, seed: int = 0, trial: int = 0) -> Samples:
        chunk = next(self.chunks(steps, seed, range(trial, trial + 1), steps))
        rows = chunk.rows
        assert chunk.truth is not None
        component = slice(None) if rows.is_block else 0
        cov = None
        if rows.noise_cov is not None:
            cov = np.broadcast_to(rows.noise_cov[0], (steps, *rows.noise_cov.shape[2:]))
            cov = cov if rows.is_block else cov[:, 0, 0].real
        return Samples(
            rows.x[0, :, component],
            rows.y[0, :, component],
            np.broadcast_to(chunk.truth[0], (steps, rows.shape.n)),
            instruments=None if rows.instruments is None else rows.instruments[0, :, component],
            noise_cov=cov,
        )

    def chunks(self, steps: int, seed: int, trials: range, length: int) -> Iterator[Chunk]:
        raise NotImplementedError

    @property
    def is_disturbed(self) -> bool:
        return bool(self.outliers or self.missing or self.idle != "never")

    def unit_noise(self, draws: Draws, *shape: int) -> np.ndarray:
        if self.tails is None:
            return draws.normal("noise", *shape)
        return draws.student("noise", self.tails, *shape)

    def disturb(self, y: np.ndarray, draws: Draws) -> None:
        """Add spikes of either sign to the measured output, and lose some of its values."""
        if self.outliers:
            chance = draws.uniform("outliers", *y.shape[1:])
            hit = chance <= self.outliers
            spike = self.outlier_size * self.noise
            y[hit] += np.where(chance[hit] <= self.outliers / 2, spike, -spike)
        if self.missing:
            y[draws.uniform("missing", *y.shape[1:]) <= self.missing] = np.nan

    def idling(self, start: int, length: int, steps: int) -> slice:
        """The idle part of the chunk that begins at row `start`."""
        if self.idle == "never":
            return slice(0, 0)
        bounds = (round(share * steps) - start for share in (self.idle_from, self.idle_until))
        return slice(*(min(max(bound, 0), length) for bound in bounds))


def spans(steps: int, length: int) -> Iterator[tuple[int, int]]:
    """The first row and the length of each chunk."""
    return ((start, min(length, steps - start)) for start in range(0, steps, length))
