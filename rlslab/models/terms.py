"""The terms of a model, one for each parameter. Each can build, print and simulate itself.

A new kind of term is a subclass of `Term`, and a place in `Structure.terms`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import ClassVar, NamedTuple

import numpy as np

MOST_PRINTED = 24

Labels = Mapping[str, str]
"""How an equation shows those columns that it does not show by their name."""


class Lag(NamedTuple):
    """A column, so many rows ago."""

    column: str
    delay: int = 0

    def text(self, labels: Labels) -> str:
        label = labels.get(self.column, self.column)
        return f"{label}(t-{self.delay})" if self.delay else f"{label}(t)"


Values = Callable[[Lag], np.ndarray]
"""Gives a lag's value in each row."""


@dataclass(frozen=True)
class Term(ABC):
    name: str
    """Of its parameter."""

    sign: ClassVar[int] = 1
    """Its regressor is this times what the equation shows."""

    @abstractmethod
    def text(self, labels: Labels) -> str:
        """As the equation shows it."""

    @abstractmethod
    def regressor(self, values: Values) -> np.ndarray | float: ...

    @property
    def factors(self) -> tuple[Lag, ...]:
        """The lags that a simulation multiplies to get it. Without any, it is taken as logged."""
        return ()

    @property
    def reads(self) -> tuple[Lag, ...]:
        """The newest values that it is made of."""
        return self.factors

    def slopes(self, levels: Mapping[str, float]) -> list[tuple[Lag, float]]:
        """The derivative of its regressor by each factor, while the columns are at `levels`."""
        factors = self.factors
        others = (factors[:i] + factors[i + 1 :] for i in range(len(factors)))
        slopes = (self.sign * math.prod(levels[lag.column] for lag in lags) for lags in others)
        return list(zip(factors, slopes, strict=True))


@dataclass(frozen=True)
class Constant(Term):
    def text(self, labels: Labels) -> str:
        return ""

    def regressor(self, values: Values) -> float:
        return 1.0


@dataclass(frozen=True)
class Power(Term):
    """Of a column that is a regressor as it stands."""

    column: str
    degree: int

    def text(self, labels: Labels) -> str:
        label = labels.get(self.column, self.column)
        return label if self.degree == 1 else f"{label}^{self.degree}"

    @property
    def reads(self) -> tuple[Lag, ...]:
        return (Lag(self.column),) * self.degree

    def regressor(self, values: Values) -> np.ndarray:
        return product([values(Lag(self.column))] * self.degree)


@dataclass(frozen=True)
class Lagged(Term):
    """A lag of an input, or a product of lags of the inputs and the output."""

    lags: tuple[Lag, ...]

    def text(self, labels: Labels) -> str:
        counts = [(lag.text(labels), len(list(repeats))) for lag, repeats in groupby(self.lags)]
        return "*".join(f"{lag}^{count}" if count > 1 else lag for lag, count in counts)

    def regressor(self, values: Values) -> np.ndarray:
        return product([values(lag) for lag in self.lags])

    @property
    def factors(self) -> tuple[Lag, ...]:
        return self.lags


@dataclass(frozen=True)
class PastOutput(Lagged):
    """A lag of the output. Its parameter is a coefficient of A(q), on the equation's left."""

    sign = -1

    def regressor(self, values: Values) -> np.ndarray:
        return -values(self.lags[0])


@dataclass(frozen=True)
class PastChange(PastOutput):
    """The same for a model with an integrator, whose equation is for the output's change."""

    def text(self, labels: Labels) -> str:
        return f"({self.lags[0].text(labels)} - {self._before.text(labels)})"

    def regressor(self, values: Values) -> np.ndarray:
        return values(self._before) - values(self.lags[0])

    @property
    def _before(self) -> Lag:
        return Lag(self.lags[0].column, self.lags[0].delay + 1)


@dataclass(frozen=True)
class Sign(Term):
    """Of an input's lag as it was logged: dry friction."""

    lag: Lag
    offset: float = 0.0
    """What has been subtracted from the column."""

    def text(self, labels: Labels) -> str:
        return f"sign({self.lag.text(labels)})"

    @property
    def reads(self) -> tuple[Lag, ...]:
        return (self.lag,)

    def regressor(self, values: Values) -> np.ndarray:
        return np.sign(values(self.lag) + self.offset)


class Terms(tuple[Term, ...]):
    """In the order of the regressors and of θ, which may go on with a noise model."""

    def regressors(self, values: Values, rows: int) -> np.ndarray:
        """(rows, terms)."""
        return np.column_stack([np.broadcast_to(term.regressor(values), rows) for term in self])

    @cached_property
    def places(self) -> dict[Lag, int]:
        """Where each lag stands as a term of its own."""
        return {term.factors[0]: i for i, term in enumerate(self) if len(term.factors) == 1}

    @cached_property
    def is_past_output(self) -> np.ndarray:
        return np.array([isinstance(term, PastOutput) for term in self])

    def denominator(self, theta: np.ndarray) -> np.ndarray:
        """a1, a2, … of A(q)."""
        return theta[: len(self)][self.is_past_output]

    def slopes(self, theta: np.ndarray, levels: Mapping[str, float]) -> dict[Lag, float]:
        """The derivative of the output by each lag, while the columns are at `levels`."""
        total = dict.fromkeys(self.places, 0.0)
        for term, weight in zip(self, theta.tolist(), strict=False):
            for lag, slope in term.slopes(levels):
                total[lag] += weight * slope
        return total

    def written(self, theta: np.ndarray, labels: Labels) -> str:
        """Their sum, with the digits that it takes for the written model to have the same gain."""
        slack = abs(1 + self.denominator(theta).sum())
        digits = 4 + round(-math.log10(min(max(slack, 1e-8), 1.0))) if math.isfinite(slack) else 4
        parts = [
            f"{_signed(term.sign * weight, digits)} {term.text(labels)}".rstrip()
            for term, weight in zip(self, theta.tolist(), strict=False)
        ]
        if len(parts) > MOST_PRINTED:
            parts[MOST_PRINTED - 4 :] = [f"+ {len(parts) - MOST_PRINTED + 4} more terms"]
        text = " ".join(parts)
        return text[2:] if text[0] == "+" else f"-{text[2:]}"


def product(factors: list[np.ndarray]) -> np.ndarray:
    # Products round alike on every machine and for every array length; pow() does not.
    with np.errstate(over="ignore", invalid="ignore"):
        return math.prod(factors[1:], start=factors[0])


def _signed(value: complex, digits: int) -> str:
    if value.imag:
        return f"+ ({value:.{digits}g})"
    return f"{'-' if value.real < 0 else '+'} {abs(value):.{digits}g}"
