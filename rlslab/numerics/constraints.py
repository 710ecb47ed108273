"""The settings `bounds` and `constraints`, as rows of low ≤ A·θ ≤ high."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from rlslab.errors import InputError, suggest
from rlslab.expressions import parse
from rlslab.inputs import frames
from rlslab.inputs.rows import numbered_names
from rlslab.kernels import projection
from rlslab.kernels.simd.packs import LANES
from rlslab.kernels.state import array, triangle
from rlslab.numerics.spread import Spread
from rlslab.settings import Plugin, SharedSetting, to_float
from rlslab.text import listed

_LISTS = list | tuple | np.ndarray
_PAIRS = (
    "a pair (low, high) for each parameter, in a list or by name, with None for no limit, "
    "as in {'s': (None, 0.5)}."
)
# Of a vector's length: what is left of one that depends on others.
_DEPENDENT = 1e-13


def _parse_bounds(value: Any) -> Any:
    if type(value) is tuple and len(value) == 2 and isinstance(value[0], list | np.ndarray):
        # SciPy's least-squares functions would read this as all the lows, then all the highs.
        raise ValueError("a list of pairs (low, high), or scipy.optimize.Bounds(lows, highs).")
    if hasattr(value, "lb") and hasattr(value, "ub"):
        # SciPy's class has a list of one for a single number.
        pairs = np.column_stack(np.broadcast_arrays(value.lb, value.ub))
        value = pairs[0] if len(pairs) == 1 else pairs
    if isinstance(value, Mapping) or (frames.is_pandas(value) and value.ndim == 1):
        return {str(name): _parse_pair(pair) for name, pair in value.items()} or None
    if not isinstance(value, _LISTS):
        raise ValueError(_PAIRS)
    if len(value) == 2 and not any(isinstance(item, _LISTS) for item in value):
        return _parse_pair(value)
    return [_parse_pair(pair) for pair in value] or None


def _parse_pair(pair: Any) -> list[float | None]:
    pair = (None, None) if pair is None else pair
    if not isinstance(pair, _LISTS) or len(pair) != 2:
        raise ValueError(_PAIRS)
    low, high = _ends([None if end is None else to_float(end) for end in pair])
    if math.isnan(low) or math.isnan(high):
        raise ValueError(_PAIRS)
    if low > high or low == math.inf or high == -math.inf:
        raise ValueError(f"pairs with the lower limit first: nothing is in ({low:g}, {high:g}).")
    return [end if math.isfinite(end) else None for end in (low, high)]


def _ends(pair: Sequence[float | None]) -> tuple[float, float]:
    low, high = pair
    return -math.inf if low is None else low, math.inf if high is None else high


def _parse_constraints(value: Any) -> Any:
    texts = [value] if isinstance(value, str) else value
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise ValueError("a list of linear comparisons, such as ['a + b == 1', 'a <= b'].")
    return list(texts) or None


BOUNDS = SharedSetting(
    "bounds", "limits of the parameters: (low, high) for each, by name or in order", _parse_bounds
)
CONSTRAINTS = SharedSetting(
    "constraints", "linear comparisons of the parameters, such as a + b == 1", _parse_constraints
)


@dataclass(frozen=True)
class ActiveConstraint:
    """A bound or a constraint that holds the estimate back."""

    text: str
    """Such as `s <= 0.5`."""
    parameters: tuple[str, ...]
    is_equality: bool

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Constraints:
    """low ≤ A·θ ≤ high. A row with one parameter has the coefficient 1."""

    names: tuple[str, ...]
    A: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, estimator: Plugin, names: Sequence[str]) -> Self | None:
        """From an estimator's settings, for parameters of these names or else theta1, theta2, …."""
        try:
            rows = list(_rows(estimator, names))
        except InputError as error:
            try:
                rows = list(_rows(estimator, numbered_names(len(names))))
            except InputError:
                raise error from None
        if not rows:
            return None
        A, low, high = map(np.array, zip(*rows, strict=True))
        scale = np.where(np.count_nonzero(A, axis=1) == 1, A.sum(axis=1), 1.0)
        low, high = np.sort([low / scale, high / scale], axis=0) + 0.0
        return cls(tuple(names), A / scale[:, None] + 0.0, low, high)

    @property
    def size(self) -> int:
        """The number of rows in a kernel, which takes whole packs."""
        return -(-len(self.A) // LANES) * LANES

    @cached_property
    def fields(self) -> dict[str, np.ndarray]:
        """As `kernels.projection` takes them."""
        more, is_used = self.size - len(self.A), self.A != 0
        is_bound = is_used & (is_used.sum(axis=1) == 1)[:, None]
        bounded = np.where(is_bound.any(axis=1), is_bound.argmax(axis=1), -1)
        return {
            "A": np.pad(self.A, [(0, more), (0, 0)]),
            "low": np.append(self.low, [-np.inf] * more),
            "high": np.append(self.high, [np.inf] * more),
            "bounded": np.append(bounded, [0] * more),
            "lower": np.where(is_bound, self.low[:, None], -np.inf).max(axis=0),
            "upper": np.where(is_bound, self.high[:, None], np.inf).min(axis=0),
        }

    def project(self, theta: np.ndarray, spread: Spread) -> tuple[np.ndarray, np.ndarray]:
        """For a stack of free estimates: the constrained ones, or NaN, and their `sides`.

        A row's side is 1 or −1 where it is active at its high or its low end, and else 0.
        """
        count, n = theta.shape
        layout, factors = projection.layout(n, self.size), []
        state = layout.allocate(1, float)
        for key, value in self.fields.items():
            layout.write(state, key, value)
        for field, value in ((triangle(n), spread.U.swapaxes(1, 2)), (array(n), spread.d)):
            factors.append(np.zeros((count, field.size)))
            field.write(factors[-1], value)
        theta, sides = np.array(theta, float, order="C"), np.zeros((count, self.size))
        projection.kernel()(state[0], layout.plan, *factors, theta, sides)
        return theta, sides[:, : len(self.A)]

    def refuse_infeasible(self, theta: np.ndarray, known: np.ndarray) -> None:
        """Raise unless some θ satisfies them all and has these values where it is `known`."""
        sizes = abs(self.A).max(axis=0)
        variances = ~known / np.where(sizes > 0, sizes, 1.0) ** 2
        (found,), (sides,) = self.project(theta[None], Spread.of_dense(np.diag(variances)[None]))
        values, slack = self.A @ found, 1e-11 * abs(self.A) @ (abs(found) + abs(theta))
        is_met = (self.low - slack <= values) & (values <= self.high + slack)
        is_moved = known & (found != theta)
        if is_met.all() and not is_moved.any():
            return
        culprits = [self.row(c, sides[c]).text for c in np.flatnonzero(sides).tolist()]
        for j in np.flatnonzero(known & self.A[sides != 0].any(axis=0)):
            culprits.append(f"{self.names[j]} == {theta[j]:g} (its p0 is 0)")
        raise InputError(
            "No estimate satisfies estimator.bounds and estimator.constraints: "
            f"{listed(culprits, 8)} cannot all hold. Loosen one of them."
        )

    def row(self, c: int, side: float) -> ActiveConstraint:
        """Row c, at its high end if `side` is above 0."""
        used, is_equality = np.flatnonzero(self.A[c]), bool(self.low[c] == self.high[c])
        terms = [
            f"{'-' if a < 0 else '+'} {'' if abs(a) == 1 else f'{abs(a):g}*'}{self.names[j]}"
            for j, a in zip(used, self.A[c, used], strict=True)
        ]
        sign = "==" if is_equality else "<=" if side > 0 else ">="
        left = " ".join(terms).removeprefix("+ ")
        text = f"{left} {sign} {self.high[c] if side > 0 else self.low[c]:.12g}"
        return ActiveConstraint(text, tuple(self.names[j] for j in used), is_equality)

    def holding(self, sides: np.ndarray) -> np.ndarray:
        """Which rows hold each estimate: the active ones, and the equalities always."""
        return (sides != 0) | (self.low == self.high)

    def conditioned(self, spread: Spread, holding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The root of P where these rows hold as equalities, and how far that lowers the rank.

        The root has exact zeros for a parameter that they leave no freedom.
        """
        used, is_free = holding.any(axis=0), spread.d > 0
        normals = self.A[used] * holding[:, used, None] * is_free[:, None]
        plain = _orthonormal(normals, _DEPENDENT)
        freedom = _without(plain, is_free[:, None] * np.eye(len(self.names)))
        whitened = _orthonormal(normals * plain.any(axis=2, keepdims=True) @ spread.root, 0.0)
        is_pinned = np.linalg.norm(freedom, axis=2, keepdims=True) < _DEPENDENT
        # A constraint that settles an undetermined direction takes nothing from the data.
        lost = (whitened**2 * ~spread.is_large[:, None]).sum(axis=(1, 2))
        return np.where(is_pinned, 0.0, _without(whitened, spread.root)), lost.round()


def _rows(estimator: Plugin, names: Sequence[str]) -> Iterator[tuple[np.ndarray, float, float]]:
    bounds, n = BOUNDS.of(estimator) or {}, len(names)
    if isinstance(bounds, dict):
        if unknown := [name for name in bounds if name not in names]:
            raise InputError(
                f"estimator.bounds names '{unknown[0]}', which is no parameter. "
                + suggest(unknown[0], names)
            )
        bounds = [bounds.get(name, [None, None]) for name in names]
    elif not isinstance(bounds[0], list):
        bounds = [bounds] * n
    if len(bounds) != n:
        raise InputError(
            f"estimator.bounds has {len(bounds)} pairs, but there are {n} parameters. Give one "
            "pair (low, high) for each, or name those that have limits."
        )
    for j, pair in enumerate(bounds):
        if pair != [None, None]:
            yield 1.0 * (np.arange(n) == j), *_ends(pair)
    for text in CONSTRAINTS.of(estimator) or ():
        yield from parse(text, names, noun="parameter").constraints(names)


def _without(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Stacks of rows, less their parts along orthonormal ones. Twice removes the rounding too."""
    for _ in range(2):
        vectors = vectors - vectors @ basis.swapaxes(1, 2) @ basis
    return vectors


def _orthonormal(vectors: np.ndarray, tolerance: float) -> np.ndarray:
    """Gram–Schmidt on each stack's rows. One that depends on those before it becomes 0."""
    basis, lengths = np.zeros_like(vectors), np.linalg.norm(vectors, axis=2)
    for i in range(vectors.shape[1]):
        rest = _without(basis[:, :i], vectors[:, i : i + 1])[:, 0]
        length = np.linalg.norm(rest, axis=1)
        basis[:, i] = rest / np.where(length > tolerance * lengths[:, i], length, np.inf)[:, None]
    return basis
