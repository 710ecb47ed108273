from collections.abc import Iterator
from functools import cached_property

import numpy as np

from rlslab.data.base import Chunk, Description, Moments
from rlslab.data.generator import Draws, Generator, spans
from rlslab.errors import InputError
from rlslab.inputs.rows import MAX_PARAMETERS, Rows, Shape, numbered_names
from rlslab.kernels.simulation import linear_response, mix_columns
from rlslab.numerics.prior import as_vector
from rlslab.registry import register
from rlslab.settings import flag, integer, number, numbers


@register("static")
class Static(Generator):
    """A simulated regression y = x·θ + e with constant parameters.

    The regressors are normally distributed, and there is no constant column.
    """

    n = integer(4, "number of parameters", at_least=1, at_most=MAX_PARAMETERS)
    theta = numbers(None, "the true parameters; by default 1, −1.5, 2, −2.5, 1, …", real=False)
    condition = number(1.0, "condition number of the regressors' covariance", at_least=1)
    complex = flag(False, "complex regressors, parameters and noise")
    block = integer(1, "number of measurements in each step", at_least=1, at_most=1024)
    noise_spread = number(
        1.0,
        "ratio of the largest to the smallest noise level among the measurements",
        at_least=1,
        at_most=1e12,
    )
    noise_correlation = number(
        0.0,
        "correlation of the noise of adjacent measurements in a step",
        at_least=-0.999999,
        at_most=0.999999,
    )
    x_noise = number(
        0.0, "standard deviation of errors in the regressors; above 0, adds instruments", at_least=0
    )
    instruments = integer(None, "number of instruments; by default n", at_most=MAX_PARAMETERS)
    instrument_noise = number(0.5, "standard deviation of errors in the instruments", at_least=0)

    def check(self) -> None:
        super().check()
        if self.noise_correlation and self.block == 1:
            raise InputError("data.noise_correlation is within a block. Set data.block above 1.")
        if self.instruments is not None and self.instruments < self.n:
            raise InputError(f"data.instruments must be at least data.n, which is {self.n}.")
        if self.theta is not None and len(self.theta) not in (1, self.n):
            raise InputError(
                f"data.theta has {len(self.theta)} values, but there are {self.n} parameters. "
                f"Set data.n={len(self.theta)}."
            )
        if np.iscomplexobj(self.initial_theta) and not self.complex:
            raise InputError("data.theta is complex. Set data.complex=true.")

    @cached_property
    def initial_theta(self) -> np.ndarray:
        if self.theta is not None:
            return as_vector(self.theta, self.n, "data.theta")
        return np.resize([1.0, -1.5, 2.0, -2.5], self.n) * (1 + 0.5j if self.complex else 1)

    def paths(self, draws: Draws, steps: int, length: int) -> Iterator[np.ndarray]:
        """For each chunk, how far θ is from where it started: (trials or 1, length or 1, n)."""
        return (np.zeros((1, 1, self.n)) for _ in spans(steps, length))

    def drift_load(self) -> float | None:
        """tr(Q), or None if the motion is no random walk."""
        return 0.0

    def describe(self, steps: int) -> Description:
        k = self.instruments or self.n * (self.x_noise > 0)
        shape = Shape(self.n, self.block if self.block > 1 else None, k, self.complex)
        offered = {"instruments": k > 0, "noise_cov": self.noise > 1e-100}
        drift, moments = self.drift_load(), None
        is_plain = self.noise_spread == 1 and not (self.noise_correlation or self.x_noise)
        if drift is not None and (drift or self.noise) and is_plain and not self.is_disturbed:
            moments = Moments(self.noise**2 * float((1 / self._powers).sum()) / self.block, drift)
        offers = frozenset(name for name, has in offered.items() if has)
        return Description(numbered_names(self.n), shape, offers, moments=moments)

    def chunks(self, steps: int, seed: int, trials: range, length: int) -> Iterator[Chunk]:
        described = self.describe(steps)
        n, m, k, dtype = self.n, self.block, described.shape.instruments, described.shape.dtype
        draws = Draws(seed, trials, self.complex)
        paths = self.paths(draws, steps, length)
        held = self._regressors(draws, "idle", 1) if self.idle == "constant" else 0
        for (start, size), path in zip(spans(steps, length), paths, strict=True):
            truth = np.empty((len(trials), path.shape[1], n), dtype)
            np.add(self.initial_theta, path, out=truth)
            x, z = self._regressors(draws, "regressors", size), None
            x[:, self.idling(start, size, steps)] = held
            y, cov = self._noise(draws, size)
            linear_response(x, truth, y)
            self.disturb(y, draws)
            if k:
                z = self.instrument_noise * draws.normal("instruments", size, m, k)
                z += x[..., np.arange(k) % n]
            if self.x_noise:
                x += self.x_noise * draws.normal("x_noise", size, m, n)
            declared = np.asarray(cov, dtype) if "noise_cov" in described.offers else None
            yield Chunk(Rows(x, y, m > 1, instruments=z, noise_cov=declared), truth)

    @cached_property
    def _powers(self) -> np.ndarray:
        """The eigenvalues of the regressors' covariance."""
        return np.geomspace(1, 1 / self.condition, self.n)

    @cached_property
    def _mixing(self) -> np.ndarray:
        # Cosines as eigenvectors, so that no rescaling of columns undoes the conditioning.
        index = np.arange(self.n)
        basis = np.cos(np.pi * np.outer(index, index + 0.5) / self.n)
        return basis * np.sqrt(self._powers / (basis**2).sum(axis=1))[:, None]

    def _regressors(self, draws: Draws, purpose: str, size: int) -> np.ndarray:
        x = draws.normal(purpose, size, self.block, self.n)
        return x if self.condition == 1 else _mixed(x, self._mixing)

    def _noise(self, draws: Draws, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The noise and its covariance."""
        index = np.arange(self.block)
        correlation = self.noise_correlation ** abs(index[:, None] - index)
        noise = self.unit_noise(draws, size, self.block)
        if self.noise_correlation:
            noise = _mixed(noise, np.linalg.cholesky(correlation).T.copy())
        sigma = np.full((1, 1, self.block), self.noise)
        if self.noise_spread > 1:
            sigma = sigma * self.noise_spread ** (draws.uniform("spread", size, self.block) - 0.5)
        noise *= sigma
        return noise, correlation * (sigma[..., :, None] * sigma[..., None, :])


def _mixed(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    result = np.empty_like(values)
    mix_columns(values.reshape(-1, len(matrix)), matrix, result.reshape(-1, len(matrix)))
    return result
