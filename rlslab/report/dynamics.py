"""What a model with lags does, in an engineer's words."""

from collections.abc import Sequence

import numpy as np

from rlslab import text
from rlslab.result import Result

MOST_RESONANCES = 3
FASTEST_ZERO = 0.02
"""In rows. Noise gives a fit zeros with shorter time constants, which its rows cannot show."""


class DynamicsInWords:
    """Whatever the model lacks is empty, as is what an earlier release did not store."""

    def __init__(self, result: Result) -> None:
        self._arx = arx = result.facts.get("arx", {})
        self._where = ", in the middle of the range" if arx.get("is_linearised") else ""
        # Dates give seconds. Numbers, and a stated sample time, have a unit of the user's.
        times, stated = result.curves.get("time"), result.spec.value_of("data.sample_time")
        if not arx.get("sample_time"):
            self._unit, self._per = " rows", "row"
        elif times is not None and times.dtype.kind == "M" and not stated:
            self._unit, self._per = " s", "second"
        else:
            self._unit, self._per = "", "unit of time"

    @property
    def lines(self) -> list[tuple[str, str]]:
        """All but the poles, each under its heading."""
        count = len(self._arx.get("time_constants", ()))
        if count:
            times = ("time constants" if count > 1 else "time constant", self.time_constants)
        else:
            times = ("sample time", self._row)
        lines = [
            *(("gain", gain) for gain in self.gains),
            times,
            ("dead time", self.dead_times),
            *(("resonance", resonance) for resonance in self.resonances),
            *(("transfer function", ratio) for ratio in self.transfer_functions),
        ]
        return [line for line in lines if line[1]]

    @property
    def poles(self) -> str:
        return ", ".join(text.number(complex(*pole), 4) for pole in self._arx.get("poles", ()))

    @property
    def gains(self) -> list[str]:
        """One for each input."""
        arx = self._arx
        gains = text.with_errors(arx.get("static_gain", ()), arx.get("static_gain_stderr"))
        if arx.get("has_integrator"):
            gains = [f"a rate of {gain} per {self._per}," for gain in gains]
        if inputs := arx.get("inputs"):
            return [
                f"{g} per unit of {u}{self._where}" for g, u in zip(gains, inputs, strict=False)
            ]
        return gains

    @property
    def time_constants(self) -> str:
        arx = self._arx
        times = text.with_errors(arx.get("time_constants", ()), arx.get("time_constants_stderr"))
        row = f" (a row is {self._row})" if self._row else ""
        return f"{', '.join(times)}{self._unit}{row}{self._where}" if times else ""

    @property
    def dead_times(self) -> str:
        times = [_short(time) + self._unit for time in self._arx.get("dead_time", ())]
        return ", ".join(self._by_input(["1 row" if one == "1 rows" else one for one in times]))

    @property
    def resonances(self) -> list[str]:
        """Those that ring longest."""
        unit = "Hz" if self._per == "second" else f"cycles per {self._per}"
        found = []
        for one in self._arx.get("resonances", [])[:MOST_RESONANCES]:
            errors = one["frequency_stderr"], one["damping_stderr"]
            frequency, damping = text.with_errors((one["frequency"], one["damping"]), errors)
            found.append(f"{frequency} {unit}, damping {damping}{self._where}")
        return found

    @property
    def transfer_functions(self) -> list[str]:
        """One for each input."""
        arx = self._arx
        parts = zip(arx.get("numerators_in_s", ()), arx.get("dead_time", ()), strict=False)
        below, row = arx.get("denominator_in_s", ()), arx.get("sample_time", 1.0)
        return self._by_input([in_s(above, below, late, row) for above, late in parts])

    @property
    def _row(self) -> str:
        step = self._arx.get("sample_time")
        return f"{step:.6g}{self._unit}" if step else ""

    def _by_input(self, texts: list[str]) -> list[str]:
        if len(texts) < 2:
            return texts
        return [f"{one} from {u}" for one, u in zip(texts, self._arx["inputs"], strict=True)]


def in_s(
    numerator: Sequence[float], denominator: Sequence[float], dead_time: float, row: float = 1.0
) -> str:
    """With the gain in front and time constants in the factors: 2 e^(-0.4 s) / (1.5 s + 1)."""
    if not any(numerator):
        return "0"
    (top, above), (bottom, below) = _factored(numerator, FASTEST_ZERO * row), _factored(denominator)
    delay = [f"e^(-{_short(dead_time)} s)"] if dead_time else []
    divisor = below[0] if len(below) == 1 else f"({' '.join(below)})"
    return " ".join([_short(top / bottom), *above, *delay, "/", divisor])


def _factored(polynomial: Sequence[float], shortest: float = 0.0) -> tuple[float, list[str]]:
    """Its lowest coefficient, and the real factors that remain, the slowest first."""
    lowest = next(value for value in reversed(polynomial) if value)
    factors = []
    for root in sorted(np.roots(polynomial).astype(complex).tolist(), key=abs):
        if abs(root) * shortest > 1:
            break
        if root == 0:
            factors.append("s")
        elif root.imag == 0:
            factors.append(f"({_short(-1 / root.real)} s + 1)")
        elif root.imag > 0:
            square, slope = 1 / abs(root) ** 2, -2 * (1 / root).real
            sign = "-" if slope < 0 else "+"
            factors.append(f"({_short(square)} s^2 {sign} {_short(abs(slope))} s + 1)")
    return lowest, factors


def _short(value: float) -> str:
    return text.spelled(float(f"{value:.4g}"))
