from collections.abc import Iterator

import numpy as np

from rlslab.data.base import Chunk, Description
from rlslab.data.generator import Draws, Generator, spans
from rlslab.errors import InputError
from rlslab.kernels.plants import arx_response
from rlslab.registry import register
from rlslab.runtime.rows import MAX_PARAMETERS, ArxOrders, Rows, Shape
from rlslab.settings import choice, integer, number, numbers


@register("arx")
class Arx(Generator):
    """A dynamic plant y(t) + a1·y(t−1) + … = b1·u(t−nk) + …, started at rest."""

    a = numbers([-1.5, 0.7], "a1, a2, …; their number is the order na")
    b = numbers([1.0, 0.5], "b1, b2, …; their number is the order nb")
    nk = integer(1, "delay of the input", at_most=100_000)
    input = choice("binary", "the input u", ("binary", "white", "sine", "step"))
    period = integer(20, "steps in a period of the sine, or before the step", at_least=1)
    noise_model = choice(
        "output", "noise on the output, or in the equation", ("output", "white", "coloured")
    )
    c = numbers([-0.7, 0.2], "coloured noise is e(t) + c1·e(t−1) + …")
    a_after = numbers(None, "a after the plant changes")
    b_after = numbers(None, "b after the plant changes")
    change_at = number(0.5, "when it changes, as a share of the steps", at_least=0, at_most=1)

    def check(self) -> None:
        super().check()
        if not 0 < len(self.a) + len(self.b) <= MAX_PARAMETERS:
            raise InputError(f"data.a and data.b must have 1 to {MAX_PARAMETERS} values in all.")
        for key, before in (("a_after", self.a), ("b_after", self.b)):
            if len(getattr(self, key) or before) != len(before):
                raise InputError(
                    f"data.{key} must have {len(before)} values, as data.{key[0]} has."
                )
        if self.change_at != Arx.change_at.default and not (self.a_after or self.b_after):
            raise InputError("data.change_at needs a new plant. Give data.a_after or data.b_after.")
        for key in ("a", "a_after"):
            poles = np.roots([1, *(getattr(self, key) or [])])
            # Rounding moves a repeated pole on the unit circle by about this much.
            if (abs(poles) > 1 - 1e-7).any():
                shown = ", ".join(f"{p.real if p.imag == 0 else p:.4g}" for p in poles)
                hint = " Leave out A's leading 1." * (getattr(self, key)[0] == 1)
                raise InputError(
                    f"The plant is unstable: data.{key} has the pole{'s' * (len(poles) > 1)} "
                    f"{shown}. Choose coefficients whose poles lie inside the unit circle.{hint}"
                )

    def describe(self, steps: int) -> Description:
        na, nb = len(self.a), len(self.b)
        names = (*(f"a{i + 1}" for i in range(na)), *(f"b{i + 1}" for i in range(nb)))
        # Noise on the output is equation noise coloured by A itself.
        c = {"output": self.a, "white": [], "coloured": self.c}[self.noise_model]
        truths = {f"c{i + 1}": value for i, value in enumerate([*c, *[0.0] * 20])}
        orders = ArxOrders(na, (nb,), (self.nk,)) if nb else ArxOrders(na)
        return Description(names, Shape(na + nb), arx=orders, other_truths=truths)

    def chunks(self, steps: int, seed: int, trials: range, length: int) -> Iterator[Chunk]:
        na, nb = len(self.a), len(self.b)
        lead = max(na, self.nk + nb - 1, 1)
        draws = Draws(seed, trials)
        u, e, clean, measured = (np.zeros((len(trials), lead + len(self.c))) for _ in range(4))
        past = u.shape[1]
        # The first span only fills the lags, so that every row is complete.
        for start, size in [(-lead, lead), *spans(steps, length)]:
            plant = self._plant(start, size, steps)
            u = np.hstack([u[:, -past:], self._input(draws, start, size, steps)])
            e = np.hstack([e[:, -past:], self.noise * self.unit_noise(draws, size)])
            clean = np.hstack([clean[:, -past:], self._equation_noise(e, size)])
            arx_response(plant, na, self.nk, u, clean)
            y = clean[:, past:] + (e[:, past:] if self.noise_model == "output" else 0.0)
            self.disturb(y, draws)
            measured = np.hstack([measured[:, -past:], y])
            if start < 0:
                continue
            x = np.empty((len(trials), size, 1, na + nb))
            for i in range(na):
                np.multiply(_lagged(measured, i + 1, size), -1.0, out=x[:, :, 0, i])
            for i in range(nb):
                x[:, :, 0, na + i] = _lagged(u, self.nk + i, size)
            moving = plant if (plant[0] != plant[-1]).any() else plant[:1]
            yield Chunk(Rows(x, y[..., None]), np.tile(moving, (len(trials), 1, 1)))

    def _plant(self, start: int, size: int, steps: int) -> np.ndarray:
        plant = np.empty((size, len(self.a) + len(self.b)))
        change = max(round(self.change_at * steps) - start, 0)
        plant[:change] = [*self.a, *self.b]
        plant[change:] = [*(self.a_after or self.a), *(self.b_after or self.b)]
        return plant

    def _input(self, draws: Draws, start: int, size: int, steps: int) -> np.ndarray:
        if self.input == "binary":
            u = np.copysign(1.0, draws.uniform("input", size) - 0.5)
        elif self.input == "white":
            u = draws.normal("input", size)
        else:
            t = np.arange(start, start + size)
            wave = np.sin(2 * np.pi * (t % self.period) / self.period)
            u = np.tile(
                wave if self.input == "sine" else 1.0 * (t >= self.period), (len(draws.trials), 1)
            )
        u[:, self.idling(start, size, steps)] = float(self.idle == "constant")
        return u

    def _equation_noise(self, e: np.ndarray, size: int) -> np.ndarray:
        if self.noise_model == "output":
            return np.zeros((len(e), size))
        noise = e[:, -size:]
        for lag, c in enumerate(self.c if self.noise_model == "coloured" else [], 1):
            noise = noise + c * _lagged(e, lag, size)
        return noise


def _lagged(series: np.ndarray, lag: int, size: int) -> np.ndarray:
    end = series.shape[1] - lag
    return series[:, end - size : end]
