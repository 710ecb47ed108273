"""From columns to regressors: lags, powers, means and names. Files and streams share it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from rlslab.data.base import Samples
from rlslab.errors import InputError
from rlslab.runtime.rows import MAX_PARAMETERS, ArxOrders

Columns = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Regression:
    """Which columns make the model, and how. `nb` and `nk` have an entry for each of `u`."""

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

    def __post_init__(self) -> None:
        if self.size == 0:
            raise InputError(
                "The model has no parameter. Give data.x, data.u or data.na, "
                "or set data.intercept=true."
            )
        if self.size > MAX_PARAMETERS:
            raise InputError(
                f"The model has {self.size} parameters, and the limit is {MAX_PARAMETERS}. "
                "Lower data.na, data.nb or data.degree, or use fewer columns."
            )
        if self.instruments and len(self.instruments) + self.intercept < self.size:
            raise InputError(
                f"data.instruments lists {len(self.instruments)}, but the model needs at least "
                f"{self.size - self.intercept}, one for each parameter besides the intercept. "
                "List the exogenous regressors among the instruments too."
            )

    @property
    def size(self) -> int:
        return self.na + sum(self.nb) + len(self.x) * self.degree + self.intercept

    @property
    def arx(self) -> ArxOrders | None:
        return ArxOrders(self.na, self.nb, self.nk) if self.na or self.u else None

    @property
    def lags(self) -> int:
        """How many earlier rows a sample looks back on."""
        return max([self.na, *(nb + nk - 1 for nb, nk in zip(self.nb, self.nk, strict=True))])

    @property
    def sources(self) -> dict[str, str]:
        """Each column that is used, y first, with the setting that names it."""
        roles = {"y": (self.y,), "u": self.u, "x": self.x, "instruments": self.instruments}
        roles |= {role: (name,) for role, name in self.scales.items()}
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
            "instruments": self.instruments,
            "weights": self.weights,
            "noise_cov": self.noise_var,
        }
        return frozenset(name for name, columns in given.items() if columns)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of the regressors."""
        lagged = [f"a{i + 1}" for i in range(self.na)]
        for name, nb in zip(self.u, self.nb, strict=True):
            lagged += [f"b{i + 1}_{name}" if len(self.u) > 1 else f"b{i + 1}" for i in range(nb)]
        const = ["const"] * self.intercept
        taken, direct = {*lagged, *const}, []
        for name in self.x:
            for power in range(1, self.degree + 1):
                label = name if power == 1 else f"{name}^{power}"
                while label in taken:
                    label += "_column"
                taken.add(label)
                direct.append(label)
        return tuple(lagged + direct + const if self.arx else const + direct)

    def means(self, columns: Columns, rows: int) -> dict[str, complex]:
        """The mean of each column but the weights, over what is fitted of the first `rows`."""
        present = {name: ~np.isnan(columns[name][:rows]) for name in self.sources}
        if not self.arx:
            # With lags, a value serves other rows too; without, it goes with its row.
            complete: np.ndarray = np.logical_and.reduce(list(present.values()))
            complete &= ~self.weightless(columns)[:rows]
            present = dict.fromkeys(present, complete)
        return {
            name: columns[name][:rows][present[name]].mean() if present[name].any() else 0.0
            for name in (self.y, *self.u, *self.x, *self.instruments)
        }

    def weightless(self, columns: Columns) -> np.ndarray:
        """A mask of the rows whose weight is 0. Their values still serve as later rows' lags."""
        return columns[self.weights] == 0 if self.weights else np.zeros(len(columns[self.y]), bool)

    def faults(self, columns: Columns) -> list[tuple[str, np.ndarray, str]]:
        """Values that no estimator can take: the column, a mask of its rows and what is wrong."""
        found = []
        for name in self.sources:
            found.append((name, np.isinf(columns[name]), "is infinite"))
        for name in self.x if self.degree > 1 else ():
            overflows = np.isinf(self._powers(columns[name])[-1])
            found.append((name, overflows, f"overflows at the power {self.degree}"))
        for role, name in self.scales.items():
            values = columns[name]
            unfit = (values.real < np.finfo(float).tiny) | (values.imag != 0)
            unfit &= ~np.isnan(columns[self.y]) & ~self.weightless(columns)
            allowed = "positive or 0" if role == "weights" else "positive"
            found.append((name, unfit, f"is not {allowed}, as data.{role} must be"))
        return [fault for fault in found if fault[1].any()]

    def samples(self, columns: Columns, means: Mapping[str, complex] | None = None) -> Samples:
        """A sample for each row after the first `lags`. Missing values stay in place, as NaN."""
        rows, lags = len(columns[self.y]), self.lags
        centred = {**columns, **{name: columns[name] - m for name, m in (means or {}).items()}}

        def delayed(name: str, delay: int = 0) -> np.ndarray:
            return centred[name][lags - delay : rows - delay]

        regressors = [-delayed(self.y, i + 1) for i in range(self.na)]
        for name, nb, nk in zip(self.u, self.nb, self.nk, strict=True):
            regressors += [delayed(name, nk + i) for i in range(nb)]
        for name in self.x:
            regressors += self._powers(delayed(name))
        y = delayed(self.y).copy()
        z = None
        if self.instruments:
            z = self._with_intercept([delayed(name) for name in self.instruments], len(y))
            # Also for estimators that take no instruments, so that all see the same rows.
            y[np.isnan(z).any(axis=1)] = np.nan
        scales = {role: columns[name][lags:].real for role, name in self.scales.items()}
        for scale in scales.values():
            y[np.isnan(scale)] = np.nan
        y[self.weightless(columns)[lags:]] = np.nan
        scales = {role: np.where(np.isnan(y), 1.0, scale) for role, scale in scales.items()}
        return Samples(
            self._with_intercept(regressors, len(y)),
            y,
            instruments=z,
            weights=scales.get("weights"),
            noise_cov=scales.get("noise_var"),
        )

    def refuse_faults(self, columns: Columns, place: Callable[[int], str]) -> None:
        """Raise the error for the first of `faults`; `place` names a row."""
        for name, rows, problem in self.faults(columns):
            row = int(rows.argmax())
            raise InputError(
                f"{place(row)}, column '{name}': {columns[name][row]:g} {problem}. "
                "Mend the value, or leave it blank or list it in data.missing to skip that row."
            )

    def _powers(self, values: np.ndarray) -> list[np.ndarray]:
        # Products round alike on every machine and for every array length; pow() does not.
        powers = [values]
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(1, self.degree):
                powers.append(powers[-1] * values)
        return powers

    def _with_intercept(self, columns: list[np.ndarray], rows: int) -> np.ndarray:
        ones = [np.ones(rows)] * self.intercept
        return np.column_stack(columns + ones if self.arx else ones + columns)


def usable(samples: Samples) -> np.ndarray:
    """A mask of the samples in which nothing is missing."""
    return ~(np.isnan(samples.y) | np.isnan(samples.x).any(axis=1))
