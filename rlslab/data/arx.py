from collections.abc import Iterator

import numpy as np

from rlslab.data.base import Chunk, Description
from rlslab.data.generator import Draws, Generator, spans
from rlslab.errors import InputError
from rlslab.inputs.rows import MAX_PARAMETERS, Rows, Shape
from rlslab.kernels.simulation import arx_response
from rlslab.models.structure import Structure
from rlslab.numerics.cramer_rao import cramer_rao
from rlslab.numerics.filters import radius
from rlslab.registry import register
from rlslab.settings import choice, flag, integer, number, numbers


@register("arx")
class Arx(Generator):
    """A simulated dynamic system with an input u and an output y.

    It follows y(t) + a1·y(t−1) + … = b1·u(t−nk) + … with noise, and starts at rest.
    """

    a = numbers([-1.5, 0.7], "coefficients a1, a2, … of the past outputs; their number is na")
    b = numbers([1.0, 0.5], "coefficients b1, b2, … of the inputs; their number is nb")
    nk = integer(1, "delay of the input, in steps", at_most=100_000)
    input = choice("binary", "kind of input signal u", ("binary", "white", "sine", "step"))
    period = integer(20, "period of the sine, or time of the step, in steps", at_least=1)
    noise_model = choice(
        "output",
        "where the noise enters, and whether it is autocorrelated",
        ("output", "white", "coloured", "box_jenkins"),
    )
    c = numbers(
        [-0.7, 0.2], "c1, c2, … in the noise e(t) + c1·e(t−1) + …, for coloured and box_jenkins"
    )
    d = numbers([-0.85], "d1, d2, …: autoregressive coefficients of the box_jenkins noise")
    feedback = number(
        0.0, "gain of a controller u = r − feedback·y, with data.input as set point r"
    )
    reference = flag(True, "with feedback, supply the lags of r as instruments")
    a_after = numbers(None, "new values of a, for a plant that changes")
    b_after = numbers(None, "new values of b, for a plant that changes")
    change_at = number(
        0.5, "time of that change, as a fraction of the steps", at_least=0, at_most=1
    )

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
        if self.d != Arx.d.default and self.noise_model != "box_jenkins":
            raise InputError("data.d needs data.noise_model=box_jenkins.")
        if radius(np.array(self.d)) >= 1:
            raise InputError("data.d makes the noise unstable. Keep its roots in the unit circle.")
        self._check_loop()
        for key in ("a", "a_after"):
            poles = np.roots([1, *(getattr(self, key) or [])])
            # Rounding moves a repeated pole on the unit circle by about this much.
            if (abs(poles) > 1 - 1e-7).any():
                shown = ", ".join(f"{p.real if p.imag == 0 else p:.4g}" for p in poles)
                noun = "poles" if len(poles) > 1 else "pole"
                hint = " Leave out A's leading 1." if getattr(self, key)[0] == 1 else ""
                raise InputError(
                    f"The plant is unstable: data.{key} has the {noun} "
                    f"{shown}. Choose coefficients whose poles lie inside the unit circle.{hint}"
                )

    def _check_loop(self) -> None:
        if not self.feedback and not self.reference:
            raise InputError("data.reference concerns a closed loop. Set data.feedback.")
        if self.feedback and not (self.b and 1 <= self.nk <= 100):
            raise InputError("data.feedback needs a plant with data.b, and data.nk from 1 to 100.")
        for plant in self._closed_loop(self._plant(0, 2, None)) if self.feedback else ():
            if radius(plant[: -len(self.b)]) >= 1:
                raise InputError(
                    f"The loop is unstable with data.feedback={self.feedback:g}. Lower it."
                )

    @property
    def _structure(self) -> Structure:
        inputs = bool(self.b)
        reference = "r" if self.feedback and self.reference else None
        orders = len(self.a), (len(self.b),) * inputs, (self.nk,) * inputs
        return Structure("y", (), ("u",) * inputs, *orders, intercept=False, reference=reference)

    def describe(self, steps: int) -> Description:
        structure, model = self._structure, self.noise_model
        # Noise on the output is equation noise coloured by A itself.
        armax = {"output": self.a, "white": [], "coloured": self.c}.get(model)
        c = self.c if model in ("coloured", "box_jenkins") else []
        d = {"output": [], "box_jenkins": self.d}.get(model, self.a)
        return Description(
            structure.names,
            Shape(structure.size, None, structure.instrument_count),
            structure.offers,
            structure.arx,
            other_truths={} if armax is None else _numbered("c", armax),
            box_jenkins_truths=_numbered("c", c) | _numbered("d", d),
            bound=self._bound(c, d),
        )

    def _bound(self, c: list[float], d: list[float]) -> float | None:
        """It holds for an open loop with white input and Gaussian noise, while nothing changes."""
        is_unusual = self.feedback or self.tails or self.a_after or self.b_after
        is_plain = self.input in ("binary", "white") and not (is_unusual or self.is_disturbed)
        if not (is_plain and self.noise and self.b):
            return None
        shares_poles = self.noise_model in ("white", "coloured")
        return cramer_rao(self.a, self.b, c, None if shares_poles else d, self.noise)

    def chunks(self, steps: int, seed: int, trials: range, length: int) -> Iterator[Chunk]:
        na, nb = len(self.a), len(self.b)
        structure, draws = self._structure, Draws(seed, trials)
        lead = max(structure.lags, self.nk + nb - 1, 1)
        past = lead + len(self.c) + len(self.d)
        r, u, e, noise, clean, measured = (np.zeros((len(trials), past)) for _ in range(6))
        # The first span only fills the lags, so that every row is complete.
        for start, size in [(-lead, lead), *spans(steps, length)]:
            plant = self._plant(start, size, steps)
            r = np.hstack([r[:, -past:], self._input(draws, start, size, steps)])
            e = np.hstack([e[:, -past:], self.noise * self.unit_noise(draws, size)])
            noise = np.hstack([noise[:, -past:], self._moving_average(e, size)])
            if self.noise_model == "box_jenkins" and self.d:
                arx_response(np.tile(self.d, (size, 1)), len(self.d), 0, noise, noise)
            on_output = self.noise_model in ("output", "box_jenkins")
            in_equation = np.zeros((len(trials), size)) if on_output else noise[:, past:]
            clean = np.hstack([clean[:, -past:], in_equation])
            if self.feedback:
                loop, drive = self._closed_loop(plant), r - self.feedback * on_output * noise
                arx_response(loop, loop.shape[1] - nb, self.nk, drive, clean)
                u = drive - self.feedback * clean
            else:
                u = r
                arx_response(plant, na, self.nk, u, clean)
            y = clean[:, past:] + (noise[:, past:] if on_output else 0.0)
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
            lags = [_lagged(r, self.nk + i, size) for i in range(structure.instrument_count)]
            z = np.stack(lags, axis=-1)[:, :, None] if lags else None
            yield Chunk(Rows(x, y[..., None], instruments=z), np.tile(moving, (len(trials), 1, 1)))

    def _closed_loop(self, plant: np.ndarray) -> np.ndarray:
        """The same rows with A + feedback·B in place of A."""
        na, nb = len(self.a), len(self.b)
        a = np.zeros((len(plant), max(na, self.nk + nb - 1)))
        a[:, :na] = plant[:, :na]
        a[:, self.nk - 1 : self.nk - 1 + nb] += self.feedback * plant[:, na:]
        return np.hstack([a, plant[:, na:]])

    def _plant(self, start: int, size: int, steps: int | None) -> np.ndarray:
        """Its coefficients in each row. Without `steps` it changes after the first row."""
        plant = np.empty((size, len(self.a) + len(self.b)))
        change = 1 if steps is None else max(round(self.change_at * steps) - start, 0)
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

    def _moving_average(self, e: np.ndarray, size: int) -> np.ndarray:
        noise = e[:, -size:]
        for lag, c in enumerate([] if self.noise_model in ("output", "white") else self.c, 1):
            noise = noise + c * _lagged(e, lag, size)
        return noise


def _numbered(letter: str, coefficients: list[float]) -> dict[str, float]:
    return {f"{letter}{i + 1}": value for i, value in enumerate([*coefficients, *[0.0] * 20])}


def _lagged(series: np.ndarray, lag: int, size: int) -> np.ndarray:
    end = series.shape[1] - lag
    return series[:, end - size : end]
