"""The settings that say which terms a model has, and its regression on some columns."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.expressions import parse
from rlslab.inputs.rows import MAX_PARAMETERS, ArxOrders
from rlslab.inputs.samples import Samples
from rlslab.models.entries import Columns as Columns
from rlslab.models.entries import Entries, Levels
from rlslab.models.terms import (
    Constant,
    Lag,
    Lagged,
    PastChange,
    PastOutput,
    Power,
    Sign,
    Term,
    Terms,
    product,
)

FEWEST_REFERENCE_LAGS = 8


@dataclass(frozen=True)
class Structure:
    """Which columns make a model, and how. `nb` and `nk` have an entry for each of `u`."""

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
    input_degree: int = 1
    friction: bool = False
    integrator: bool = False
    offsets: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """What is subtracted from each entry. An expression is of the columns as they were logged."""
    expressions: Mapping[str, Sequence[str]] = field(default_factory=dict, compare=False)
    """The entries that are no columns, each with the columns that it uses."""
    levels: Mapping[str, Levels] = field(default_factory=dict, compare=False)
    """Those of each column that is a category."""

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
        if self.integrator and self.lag_degree > 1:
            raise InputError(
                "data.integrator does not go with data.lag_degree. For powers of the inputs, use "
                "data.input_degree."
            )
        if self.instruments and self.instrument_count < self.size:
            raise InputError(
                f"data.instruments lists {len(self.instruments)}, but the model needs at least "
                f"{self.size - self.intercept}, one for each parameter besides the intercept. "
                "List the exogenous regressors among the instruments too."
            )

    @cached_property
    def entries(self) -> Entries:
        parsed = {
            entry: parse(entry, self.expressions[entry], over_rows=True)
            for entry in (*self.u, *self.x, *self.instruments)
            if entry in self.expressions
        }
        return Entries(self.y, parsed, self.levels)

    @property
    def size(self) -> int:
        """The number of regressors."""
        direct = sum(self._degrees(self.x, self.degree).values()) + len(self.u) * self.friction
        return self.na + sum(self.nb) + self._product_count + direct + self.intercept

    @property
    def arx(self) -> ArxOrders | None:
        if not (self.order or self.u):
            return None
        products = self._product_count if self.lag_degree > 1 else 0
        return ArxOrders(self.na, self.nb, self.nk, products)

    @property
    def order(self) -> int:
        """How many past outputs a sample needs."""
        return self.na + self.integrator

    @property
    def is_linear(self) -> bool:
        """In its lags. Powers of `x` are only further inputs."""
        is_plain = self.lag_degree == self.input_degree == 1 and not self.friction
        return is_plain and self.is_linear_in_output

    @cached_property
    def is_linear_in_output(self) -> bool:
        """No term is a product, a power or a function of past outputs."""
        fed = [term for term, is_fed in zip(self.terms, self.is_fed_back, strict=True) if is_fed]
        expressions = (self.entries.expressions[entry] for entry in self.fed_entries)
        are_plain = all(len(term.reads) == 1 and not isinstance(term, Sign) for term in fed)
        return are_plain and all(one.is_linear_in(self.y) for one in expressions)

    @property
    def fed_entries(self) -> tuple[str, ...]:
        """The entries of `x` and `u` that use past outputs."""
        return tuple(entry for entry in self.entries.fed_back if entry in (*self.u, *self.x))

    @cached_property
    def is_fed_back(self) -> np.ndarray:
        """A mask of the terms that a simulation makes from its own output."""
        fed = {self.y, *self.fed_entries}
        return np.array([any(lag.column in fed for lag in term.reads) for term in self.terms])

    @cached_property
    def terms(self) -> Terms:
        """The lags of y and of each input, their products and signs, powers of `x`, the constant.

        Without lags, the constant comes first.
        """
        past = PastChange if self.integrator else PastOutput
        lags: list[Term] = [past(f"a{i + 1}", (Lag(self.y, i + 1),)) for i in range(self.na)]
        for column, nb, nk in zip(self.u, self.nb, self.nk, strict=True):
            suffix = f"_{column}" if len(self.u) > 1 else ""
            lags += [Lagged(f"b{i + 1}{suffix}", (Lag(column, nk + i),)) for i in range(nb)]
        others: list[Term] = [Lagged("", factors) for factors in self._products(lags)]
        if self.friction:
            newest = map(Lag, self.u, self.nk)
            others += [Sign("", lag, self.offsets.get(lag.column, 0.0)) for lag in newest]
        degrees = self._degrees(self.x, self.degree)
        others += [Power("", name, i + 1) for name, top in degrees.items() for i in range(top)]
        constant = [Constant("const")] if self.intercept else []
        # These are named as they are written, unless a column has the name of another parameter.
        taken = {term.name for term in (*lags, *constant)}
        for i, term in enumerate(others):
            is_entry = isinstance(term, Power) and term.degree == 1
            name = term.text({} if is_entry else self.entries.labels)
            while name in taken:
                name += "_column"
            taken.add(name)
            others[i] = replace(term, name=name)
        return Terms([*lags, *others, *constant] if self.arx else [*constant, *others])

    @cached_property
    def lags(self) -> int:
        """How many earlier rows a sample looks back on."""
        read = {lag for term in (*self.terms, *self._instruments) for lag in term.reads}
        return max([self.order, *(lag.delay + self.entries.reach(lag.column) for lag in read)])

    @property
    def unscaled(self) -> "Structure":
        """Without what only a fit needs: instruments, weights and noise variances."""
        return replace(self, instruments=(), weights=None, noise_var=None, reference=None)

    @cached_property
    def in_levels(self) -> "Structure":
        """The same equation for y itself, with an integrator as one more lag."""
        return replace(self.unscaled, na=self.order, integrator=False)

    def theta_in_levels(self, theta: np.ndarray) -> np.ndarray:
        """The parameters of `in_levels`, from (…, n) of this one. A noise model is left out."""
        theta = theta[..., : self.size]
        if not self.integrator:
            return theta
        ones = np.ones_like(theta[..., :1])
        a = np.diff(theta[..., : self.na], prepend=ones, append=0 * ones)
        return np.concatenate([a, theta[..., self.na :]], axis=-1)

    @property
    def roles(self) -> dict[str, str]:
        """Each entry, y first, with the setting that names it."""
        roles = {"y": (self.y,), "u": self.u, "x": self.x, "instruments": self.instruments}
        single = {"reference": self.reference, **self.scales}
        roles |= {role: (name,) for role, name in single.items() if name is not None}
        found: dict[str, str] = {}
        for role, names in roles.items():
            for name in names:
                found.setdefault(name, f"data.{role}")
        return found

    @property
    def sources(self) -> dict[str, str]:
        """The same for the columns that they are made of."""
        found: dict[str, str] = {}
        for entry, role in self.roles.items():
            for name in self.entries.sources(entry):
                found.setdefault(name, role)
        return found

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns other than y that the terms are made of."""
        names = (name for entry in (*self.u, *self.x) for name in self.entries.sources(entry))
        return tuple(name for name in dict.fromkeys(names) if name != self.y)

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
        return len(self._instruments)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of the regressors."""
        return tuple(term.name for term in self.terms)

    def equation(self, theta: np.ndarray) -> str:
        """In the names of the columns."""
        left = f"{self.y}(t)" if self.arx else self.y
        used = (self.y, *self.u, *self._degrees(self.x))
        offsets = [f"{name} from {v:.6g}" for name in used if (v := self.offsets.get(name))]
        measuring = f", measuring {', '.join(offsets)}" if offsets else ""
        right = self.terms.written(theta, self.entries.labels)
        if self.integrator:
            right = f"{self.y}(t-1) " + (f"- {right[1:]}" if right[0] == "-" else f"+ {right}")
        return f"{left} = {right}{measuring}"

    @property
    def settings(self) -> dict[str, Any]:
        """Those of `data=file` that give this structure, but for its offsets."""
        found = {item.name: getattr(self, item.name) for item in fields(self) if item.compare}
        for key in ("nb", "nk"):
            found[key] = found[key] if len(set(found[key])) > 1 else (*found[key], 1)[0]
        return {key: list(v) if isinstance(v, tuple) else v for key, v in found.items()}

    def samples(self, columns: Columns, starts: Sequence[int] = ()) -> Samples:
        """A sample for each row after the first `lags`; NaN if it looks back across a start."""
        rows, lags = len(columns[self.y]), self.lags
        columns = self.entries.added_to(columns, starts)
        centred = {k: v - self.offsets[k] if k in self.offsets else v for k, v in columns.items()}

        def delayed(lag: Lag) -> np.ndarray:
            return centred[lag.column][lags - lag.delay : max(rows, lags) - lag.delay]

        y, offered = columns[self.y][lags:] - self.reference_level(columns), {}
        x = self.terms.regressors(delayed, len(y))
        for start in starts:
            x[max(start - lags, 0) : start] = y[max(start - lags, 0) : start] = np.nan
        if self._instruments:
            offered["instruments"] = z = self._instruments.regressors(delayed, len(y))
            # Also for estimators that take no instruments, so that all see the same rows.
            y[np.isnan(z).any(axis=1)] = np.nan
        scales = {role: columns[name][lags:].real for role, name in self.scales.items()}
        for scale in scales.values():
            y[np.isnan(scale)] = np.nan
        y[self.weightless(columns)[lags:]] = np.nan
        for role, scale in scales.items():
            offered[role.replace("_var", "_cov")] = np.where(np.isnan(y), 1.0, scale)
        return Samples(x, y, **offered)

    def reference_level(self, columns: Columns) -> Any:
        """What each sample's y is measured from: its offset, or with an integrator the last y."""
        if self.integrator:
            return columns[self.y][self.lags - 1 : -1]
        return self.offsets.get(self.y, 0.0)

    def weightless(self, columns: Columns) -> np.ndarray:
        """A mask of the rows whose weight is 0. Their values still serve as later rows' lags."""
        if self.weights is None or self.weights not in columns:
            return np.zeros(len(columns[self.y]), bool)
        return columns[self.weights] == 0

    def faults(self, columns: Columns) -> list[tuple[str, np.ndarray, str]]:
        """Values that no estimator can take: the column, a mask of its rows and what is wrong."""
        found = [(name, np.isinf(columns[name]), "is infinite") for name in self.sources]
        degrees = dict.fromkeys(self.x, self.degree)
        degrees |= dict.fromkeys((lag.column for lag in self.terms.places), self.lag_degree)
        degrees |= dict.fromkeys(self.u, max(self.input_degree, self.lag_degree))
        for name, degree in degrees.items():
            if degree > 1 and name in columns:
                overflows = np.isinf(product([columns[name]] * degree))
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
        if faults := self.faults(columns):
            name, rows, problem = faults[0]
            row = int(rows.argmax())
            raise InputError(
                f"{place(row)}, column '{name}': {columns[name][row]:g} {problem}. "
                "Fix the value, or leave it blank or list it in data.missing to skip that row."
            )

    def _degrees(self, entries: Sequence[str], degree: int = 1) -> dict[str, int]:
        """The columns that entries stand for, each with its highest power.

        A category's first level is left out once the model has a level of its own.
        """
        found: dict[str, int] = {}
        has_level = self.intercept or self.y in self.offsets
        for entry in entries:
            if entry in self.entries.categories:
                found |= dict.fromkeys(self.entries.dummies(entry)[has_level:], 1)
                has_level = True
            else:
                found[entry] = degree
        return found

    @property
    def _product_count(self) -> int:
        """Counted without listing them, which a mistyped degree would make endless."""
        lags = self.na + sum(self.nb)
        of_inputs = sum(self.nb) * max(self.input_degree - self.lag_degree, 0)
        if self.cross_terms:
            return math.comb(lags + self.lag_degree, lags) - lags - 1 + of_inputs
        return lags * (self.lag_degree - 1) + of_inputs

    def _products(self, terms: Sequence[Term]) -> list[tuple[Lag, ...]]:
        lags, degrees = [term.factors[0] for term in terms], range(2, self.lag_degree + 1)
        if self.cross_terms:
            found = [factors for d in degrees for factors in combinations_with_replacement(lags, d)]
        else:
            found = [(lag,) * degree for degree in degrees for lag in lags]
        higher = range(self.lag_degree + 1, self.input_degree + 1)
        return found + [(lag,) * degree for degree in higher for lag in lags[self.na :]]

    @cached_property
    def _instruments(self) -> Terms:
        """The listed columns, or else the lags of the reference with the powers of `x`."""
        listed: list[Term] = [Power("", column, 1) for column in self._degrees(self.instruments)]
        if self.reference:
            count = max(FEWEST_REFERENCE_LAGS, 2 * (self.na + sum(self.nb)), self.size)
            listed = [Lagged("", (Lag(self.reference, min(self.nk) + i),)) for i in range(count)]
            listed += [term for term in self.terms if isinstance(term, Power)]
        constant = [Constant("")] if listed and self.intercept else []
        return Terms([*listed, *constant] if self.arx else [*constant, *listed])

    def __getstate__(self) -> dict[str, Any]:
        # What is cached may change its form in a later release.
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"expressions": {}, "levels": {}} | state)


def structure_behind(
    names: Sequence[str], output: str, arx: ArxOrders | None, output_offset: float = 0.0
) -> Structure:
    """For regressors that came ready-made: each is a column, and ARX inputs are u or u1, u2, …."""
    names, offsets = tuple(names), {output: output_offset} if output_offset else {}
    if arx is None:
        return Structure(output, names, intercept=False, offsets=offsets)
    count = len(arx.nb)
    inputs = ("u",) if count == 1 else tuple(f"u{i + 1}" for i in range(count))
    others = names[arx.lags.stop :]
    intercept = others[-1:] == ("const",)
    direct = others[: len(others) - intercept]
    return Structure(output, direct, inputs, arx.na, arx.nb, arx.nk, intercept, offsets=offsets)
