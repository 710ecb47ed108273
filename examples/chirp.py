"""A data plugin. Try: python -m rlslab plugins=[examples/chirp.py] data=chirp"""

import numpy as np

import rlslab
from rlslab.settings import number


@rlslab.register("chirp")
class Chirp(rlslab.Simulation):
    """The amplitude and phase of a sine whose frequency rises."""

    top = number(0.2, "final frequency, in cycles per step", above=0, below=0.5)
    noise = number(0.5, "standard deviation of the noise", at_least=0)

    def generate(self, rng: np.random.Generator, steps: int) -> rlslab.Samples:
        t = np.arange(steps)
        phase = np.pi * self.top * t * (1 + t / (2 * steps))
        x = np.column_stack([np.cos(phase), np.sin(phase)])
        theta = np.array([2.0, -1.0])
        y = x @ theta + self.noise * rng.standard_normal(steps)
        return rlslab.Samples(x, y, theta)
