"""From columns to regressors: lags, powers, offsets and names."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import combinations_with_replacement, groupby
from typing import Any, NamedTuple

import numpy as np

from rlslab.errors import InputError
from rlslab.runtime.rows import MAX_PARAMETERS, ArxOrders

Columns = Mapping[str, np.ndarray]

FEWEST_REFERENCE_LAGS = 8


class Lag(NamedTuple):
    """A column, so many rows ago."""

    column: str
    delay: int

    def __str__(self) -> str:
        return f"{self.column}(t-{self.delay})" if self.delay else f"{self.column}(t)"


class Regression(NamedTuple):
    """y = x·θ + e, row by row. Missing values stay in place, as NaN."""

    x: np.ndarray
    y: np.ndarray
    offered: dict[str, np.ndarray]
    """Instruments, weights and noise variances, under the names that estimators take them by."""

    @property
    def usable(self) -> np.ndarray:
        """A mask of the rows in which nothing is missing."""
        return ~(np.isnan(self.y) | np.isnan(self.x).any(axis=1))

    def during(self, rows: slice) -> "Regression":
        # One weight or one noise covariance may serve all the rows.
        offered = {
            name: values[rows] if values.shape[:1] == self.y.shape[:1] else values
            for name, values in self.offered.items()
        }
        return Regression(self.x[rows], self.y[rows], offered)


@dataclass(frozen=True)
class Structure:
    """Which columns make a model, and how. `nb` and `nk` have an entry for each of `u`.

    With lags, the regressors are −y's lags, each input's lags, the products of those, the powers
    of `x`, and the constant. Without, the constant comes first.
    """

    y: str
    x: tuple[str, ...] = ()
    u: tuple[str, ...] = ()
    na: int = 0
    nb: tuple[int, ...] = ()
    nk: tuple[int, ...] = ()
    intercept: bool = True
    degree: int = 1
    instruments: tuple[str, ...] = ()
    weights: str | None = None
    noise_var: str | None = None
    lag_degree: int = 1
    cross_terms: bool = False
    reference: str | None = None
    offsets: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """What is subtracted from each column before anything else."""

    def __post_init__(self) -> None:
        if self.size == 0:
            raise InputError(
                "The model has no parameter. Give data.x, data.u or data.na, "
                "or set data.intercept=true."
            )
        if self.size > MAX_PARAMETERS:
            raise InputError(
                f"The model has {self.size} parameters, and the limit is {MAX_PARAMETERS}. "
                "Lower data.na, data.nb or a degree, or use fewer columns."
            )
        if self.instruments and self.instrument_count < self.size:
            raise InputError(
                f"data.instruments lists {len(self.instruments)}, but the model needs at least "
                f"{self.size - self.intercept}, one for each parameter besides the intercept. "
                "List the exogenous regressors among the instruments too."
            )

    @property
    def size(self) -> int:
        """The number of regressors."""
        direct = len(self.x) * self.degree
        return self.na + sum(self.nb) + self._product_count + direct + self.intercept

    @property
    def arx(self) -> ArxOrders | None:
        if not (self.na or self.u):
            return None
        return ArxOrders(self.na, self.nb, self.nk, self._product_count)

    @property
    def is_linear(self) -> bool:
        """In its lags. Powers of `x` are only further inputs."""
        return self.lag_degree == 1

    @cached_property
    def lagged(self) -> tuple[Lag, ...]:
        """What the first regressors hold; those of y are negated."""
        inputs = zip(self.u, self.nb, self.nk, strict=True)
        return (
            *(Lag(self.y, i + 1) for i in range(self.na)),
            *(Lag(name, nk + i) for name, nb, nk in inputs for i in range(nb)),
        )

    @cached_property
    def products(self) -> tuple[tuple[int, ...], ...]:
        """The factors of each nonlinear term, as positions in `lagged`."""
        lags, degrees = range(len(self.lagged)), range(2, self.lag_degree + 1)
        if self.cross_terms:
            return tuple(term for d in degrees for term in combinations_with_replacement(lags, d))
        return tuple((lag,) * degree for degree in degrees for lag in lags)

    @property
    def lags(self) -> int:
        """How many earlier rows a sample looks back on."""
        return max((lag.delay for lag in (*self.lagged, *self._reference_lags)), default=0)

    @property
    def sources(self) -> dict[str, str]:
        """Each column that is used, y first, with the setting that names it."""
        roles = {"y": (self.y,), "u": self.u, "x": self.x, "instruments": self.instruments}
        single = {"reference": self.reference, **self.scales}
        roles |= {role: (name,) for role, name in single.items() if name is not None}
        sources: dict[str, str] = {}
        for role, names in roles.items():
            for name in names:
                sources.setdefault(name, f"data.{role}")
        return sources

    @property
    def scales(self) -> dict[str, str]:
        """The columns of weights and noise variances, by their setting."""
        named = {"weights": self.weights, "noise_var": self.noise_var}
        return {role: name for role, name in named.items() if name is not None}

    @property
    def offers(self) -> frozenset[str]:
        """What comes with the samples, under the names that estimators take it by."""
        given = {
            "instruments": self.instrument_count,
            "weights": self.weights,
            "noise_cov": self.noise_var,
        }
        return frozenset(name for name, columns in given.items() if columns)

    @property
    def instrument_count(self) -> int:
        if self.reference:
            return len(self._reference_lags) + len(self.x) * self.degree + self.intercept
        return len(self.instruments) + self.intercept if self.instruments else 0

    @property
    def terms(self) -> tuple[str, ...]:
        """Each regressor as it is written in an equation, without sign; "" for the constant."""
        products = [_product([str(self.lagged[i]) for i in term]) for term in self.products]
        powers = [_product([name] * (i + 1)) for name in self.x for i in range(self.degree)]
        return tuple(self._with_constant([*map(str, self.lagged), *products, *powers], ""))

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of the regressors."""
        names = [f"a{i + 1}" for i in range(self.na)]
        for name, nb in zip(self.u, self.nb, strict=True):
            names += [f"b{i + 1}_{name}" if len(self.u) > 1 else f"b{i + 1}" for i in range(nb)]
        taken = {*names, *["const"] * self.intercept}
        for label in list(filter(None, self.terms))[len(names) :]:
            while label in taken:
                label += "_column"
            taken.add(label)
            names.append(label)
        return tuple(self._with_constant(names, "const"))

    @property
    def settings(self) -> dict[str, Any]:
        """Those of `data=file` that give this structure, but for its offsets."""
        found = {item.name: getattr(self, item.name) for item in fields(self) if item.compare}
        for key in ("nb", "nk"):
            found[key] = found[key] if len(set(found[key])) > 1 else (*found[key], 1)[0]
        return {key: list(v) if isinstance(v, tuple) else v for key, v in found.items()}

    def regression(self, columns: Columns) -> Regression:
        """A sample for each row after the first `lags`."""
        rows, lags = len(columns[self.y]), self.lags
        centred = {**columns, **{name: columns[name] - v for name, v in self.offsets.items()}}

        def delayed(name: str, delay: int = 0) -> np.ndarray:
            return centred[name][lags - delay : max(rows, lags) - delay]

        past = [delayed(*lag) for lag in self.lagged]
        with np.errstate(over="ignore", invalid="ignore"):
            products = [math.prod(past[i] for i in term) for term in self.products]
        direct = [power for name in self.x for power in _powers(delayed(name), self.degree)]
        regressors = [*(-lag for lag in past[: self.na]), *past[self.na :], *products, *direct]
        y, offered = delayed(self.y).copy(), {}
        ones = np.ones(len(y))
        if self.instrument_count:
            listed = [delayed(name) for name in self.instruments]
            listed = listed or [*(delayed(*lag) for lag in self._reference_lags), *direct]
            offered["instruments"] = z = np.column_stack(self._with_constant(listed, ones))
            # Also for estimators that take no instruments, so that all see the same rows.
            y[np.isnan(z).any(axis=1)] = np.nan
        scales = {role: columns[name][lags:].real for role, name in self.scales.items()}
        for scale in scales.values():
            y[np.isnan(scale)] = np.nan
        y[self.weightless(columns)[lags:]] = np.nan
        for role, scale in scales.items():
            offered[role.replace("_var", "_cov")] = np.where(np.isnan(y), 1.0, scale)
        return Regression(np.column_stack(self._with_constant(regressors, ones)), y, offered)

    def weightless(self, columns: Columns) -> np.ndarray:
        """A mask of the rows whose weight is 0. Their values still serve as later rows' lags."""
        if self.weights is None or self.weights not in columns:
            return np.zeros(len(columns[self.y]), bool)
        return columns[self.weights] == 0

    def faults(self, columns: Columns) -> list[tuple[str, np.ndarray, str]]:
        """Values that no estimator can take: the column, a mask of its rows and what is wrong."""
        found = [(name, np.isinf(columns[name]), "is infinite") for name in self.sources]
        degrees = dict.fromkeys(self.x, self.degree)
        degrees |= dict.fromkeys((lag.column for lag in self.lagged), self.lag_degree)
        for name, degree in degrees.items():
            if degree > 1:
                overflows = np.isinf(_powers(columns[name], degree)[-1])
                found.append((name, overflows, f"overflows at the power {degree}"))
        for role, name in self.scales.items():
            values = columns[name]
            unfit = (values.real < np.finfo(float).tiny) | (values.imag != 0)
            unfit &= ~np.isnan(columns[self.y]) & ~self.weightless(columns)
            allowed = "positive or 0" if role == "weights" else "positive"
            found.append((name, unfit, f"is not {allowed}, as data.{role} must be"))
        return [fault for fault in found if fault[1].any()]

    def refuse_faults(self, columns: Columns, place: Callable[[int], str]) -> None:
        """Raise the error for the first of `faults`; `place` names a row."""
        for name, rows, problem in self.faults(columns):
            row = int(rows.argmax())
            raise InputError(
                f"{place(row)}, column '{name}': {columns[name][row]:g} {problem}. "
                "Fix the value, or leave it blank or list it in data.missing to skip that row."
            )

    @property
    def _product_count(self) -> int:
        """Counted without listing them, which a mistyped degree would make endless."""
        lags = self.na + sum(self.nb)
        if self.cross_terms:
            return math.comb(lags + self.lag_degree, lags) - lags - 1
        return lags * (self.lag_degree - 1)

    @property
    def _reference_lags(self) -> list[Lag]:
        if self.reference is None:
            return []
        count = max(FEWEST_REFERENCE_LAGS, 2 * (self.na + sum(self.nb)), self.size)
        return [Lag(self.reference, min(self.nk) + i) for i in range(count)]

    def _with_constant(self, others: list[Any], constant: Any) -> list[Any]:
        ones = [constant] * self.intercept
        return others + ones if self.na or self.u else ones + others


def _powers(values: np.ndarray, degree: int) -> list[np.ndarray]:
    # Products round alike on every machine and for every array length; pow() does not.
    powers = [values]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(1, degree):
            powers.append(powers[-1] * values)
    return powers


def _product(factors: list[str]) -> str:
    counts = [(name, len(list(repeats))) for name, repeats in groupby(factors)]
    return "*".join(name if count == 1 else f"{name}^{count}" for name, count in counts)


def structure_behind(
    names: Sequence[str], output: str, arx: ArxOrders | None, output_offset: float = 0.0
) -> Structure:
    """For regressors that came ready-made: each is a column, and ARX inputs are u or u1, u2, …."""
    names, offsets = tuple(names), {output: output_offset} if output_offset else {}
    if arx is None:
        return Structure(output, names, intercept=False, offsets=offsets)
    count = len(arx.nb)
    inputs = ("u",) if count == 1 else tuple(f"u{i + 1}" for i in range(count))
    others = names[arx.na + sum(arx.nb) :]
    intercept = others[-1:] == ("const",)
    direct = others[: len(others) - intercept]
    return Structure(output, direct, inputs, arx.na, arx.nb, arx.nk, intercept, offsets=offsets)
