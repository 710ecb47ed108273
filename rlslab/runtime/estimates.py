"""A stack of estimates with their covariance, and what can be read from it in each row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from rlslab.errors import InputError
from rlslab.expressions import parse
from rlslab.inputs.rows import Rows
from rlslab.numerics.batch import least_squares
from rlslab.numerics.constraints import ActiveConstraint, Constraints
from rlslab.numerics.factors import noise_variance
from rlslab.numerics.spread import Spread, SumOfSquares
from rlslab.settings import number

_DT = number(1.0, "", above=0)
# A parameter stays undetermined under constraints if it keeps this share of its large variance.
_STILL_LARGE = 1e-6


class Covariance(NamedTuple):
    root: np.ndarray
    """(count, n, n): the covariance is root·rootᵀ. It is 0 where `stderr` is not finite."""
    stderr: np.ndarray
    """inf where the data do not tell it, and NaN at a bound or where there is no theory."""
    at_bound: np.ndarray
    """The parameters that active inequalities leave no freedom."""


@dataclass(frozen=True)
class Estimates:
    """Those of several trials, or of several rows of one. The stack is every array's first axis."""

    theta: np.ndarray
    read_stderr: Callable[[], np.ndarray | None] = lambda: None
    """The estimator's own standard errors, which know of no constraints."""
    read_spread: Callable[[], Spread] | None = None
    read_sum_of_squares: Callable[[], SumOfSquares] | None = None
    knows_noise: bool = False
    """σ is 1, and not to be estimated."""
    constraints: Constraints | None = None
    sides: np.ndarray | None = None
    """As `Constraints.project` gives them."""

    @property
    def stderr(self) -> np.ndarray | None:
        """None for an estimator that has none."""
        if self.constraints is None or self._own_stderr is None:
            return self._own_stderr
        return self.covariance.stderr

    def active(self, i: int = 0) -> tuple[ActiveConstraint, ...]:
        """The constraints that hold estimate i."""
        if self.constraints is None or self.sides is None:
            return ()
        rows = np.flatnonzero(self.constraints.holding(self.sides[i])).tolist()
        return tuple(self.constraints.row(c, self.sides[i, c]) for c in rows)

    @cached_property
    def covariance(self) -> Covariance:
        count, n = self.theta.shape
        stderr = np.full((count, n), np.nan) if self._own_stderr is None else self._own_stderr
        if self.read_spread is None:
            # Without P, nothing is known of how the errors go together.
            return Covariance(np.full((count, n, n), np.nan), stderr, np.zeros((count, n), bool))
        with np.errstate(all="ignore"):
            free = self._mixed(self._spread.root)
            scale = stderr / np.linalg.norm(free, axis=2)
            root, at_bound = free * scale[:, :, None], np.zeros((count, n), bool)
            if self.constraints:
                root, stderr, at_bound = self._constrained(scale)
        is_spread = np.isfinite(stderr) & (stderr > 0)
        return Covariance(np.where(is_spread[:, :, None], root, 0.0), stderr, at_bound)

    def _constrained(self, scale: np.ndarray) -> Covariance:
        assert self.constraints
        spread, (held, _) = self._spread, self._conditioned
        if self._own_stderr is not None and (self.knows_noise or self.read_sum_of_squares):
            scale = np.ones((1, 1)) if self.knows_noise else self.sigma[:, None]
        root = self._mixed(held) * scale[:, :, None]
        large = (spread.root**2 * spread.is_large[:, None]).sum(axis=2)
        is_free = spread.undetermined & ((held**2).sum(axis=2) > _STILL_LARGE * large)
        stderr = np.where(is_free | np.isinf(scale), np.inf, np.linalg.norm(root, axis=2))
        equalities = self.constraints.holding(np.zeros((len(root), len(self.constraints.A))))
        is_fixed = ~self.constraints.conditioned(spread, equalities)[0].any(axis=2)
        at_bound = np.asarray(~held.any(axis=2) & ~is_fixed)
        stderr = np.where(at_bound, np.nan, np.where(is_fixed, 0.0, stderr))
        return Covariance(root, stderr, at_bound)

    @cached_property
    def sigma(self) -> np.ndarray:
        """For least squares: the noise level that the residuals show; inf without spare rows."""
        own = self._sum_of_squares
        rank = own.rank - (self._conditioned[1] if self.constraints else 0)
        return np.sqrt(noise_variance(self._residual_sum, own.count, own.count2, rank))

    def r_squared(self, constant: np.ndarray) -> np.ndarray:
        """For least squares. x·`constant` is 1 in every row, or `constant` is 0."""
        total = self._sum_of_squares.total_sum(constant, self._spread)
        # A y that does not vary leaves only the rounding of its own size.
        least = 1e-28 * self._sum_of_squares.total_sum(0 * constant, self._spread)
        return 1 - np.maximum(self._residual_sum, 0) / np.where(total > abs(least), total, np.nan)

    @cached_property
    def _residual_sum(self) -> np.ndarray:
        return self._sum_of_squares.residual_sum(self.theta, self._spread)

    @cached_property
    def _sum_of_squares(self) -> SumOfSquares:
        assert self.read_sum_of_squares
        return self.read_sum_of_squares()

    @cached_property
    def _own_stderr(self) -> np.ndarray | None:
        return self.read_stderr()

    @cached_property
    def _spread(self) -> Spread:
        assert self.read_spread
        return self.read_spread()

    @cached_property
    def _conditioned(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.constraints and self.sides is not None
        return self.constraints.conditioned(self._spread, self.constraints.holding(self.sides))

    def _mixed(self, root: np.ndarray) -> np.ndarray:
        """From a root of P, with or without constraints, to one of P·S·P."""
        return root if self._moments is None else root @ self._moments.swapaxes(1, 2)

    @cached_property
    def _moments(self) -> np.ndarray | None:
        return self._spread.moments and self._spread.moments(self._spread.root)


class Reading(Protocol):
    """Numbers for each kept row, which a backend puts in `Outputs.readings`."""

    @property
    def width(self) -> int: ...

    def __call__(self, estimates: Estimates) -> np.ndarray:
        """(count, width)."""


def checked_derive(derive: Any) -> dict[str, str] | None:
    """A user's `derive` as plain text, before the parameters are known; None if it is empty."""
    derive = {} if derive is None else derive
    if not isinstance(derive, Mapping) or not all(isinstance(k, str) and k for k in derive):
        raise InputError("derive must map names to expressions, as in {'ratio': 'b/a'}.")
    for name, text in derive.items():
        if text is None or isinstance(text, Mapping | list):
            raise InputError(
                f"derive.{name} is {text!r}, but must be one expression, such as b/a. On the "
                "command line, its name cannot hold a dot."
            )
    return {name: str(text) for name, text in derive.items()} or None


class Derived:
    """Named functions of the parameters and of the sample time `dt`.

    As a `Reading` it gives its `columns`: each value, followed by its standard error.
    """

    def __init__(self, derive: Any, parameters: Sequence[str], dt: float = 1.0) -> None:
        derive = checked_derive(derive) or {}
        others = {*parameters, *(f"stderr_{name}" for name in derive)}
        if taken := [name for name in derive if name in others]:
            raise InputError(
                f"derive names '{taken[0]}', which is a parameter or a standard error. Rename it."
            )
        self.names: tuple[str, ...] = tuple(derive)
        self.columns = [column for name in derive for column in (name, f"stderr_{name}")]
        self.width = len(self.columns)
        self._parameters, self._dt = list(parameters), _DT.checked(dt, "dt")
        known = [*parameters, "dt"]
        self.expressions = [parse(text, known, noun="parameter") for text in derive.values()]
        self.uses_dt = "dt" not in parameters and any("dt" in e.names for e in self.expressions)

    def values(self, theta: np.ndarray) -> np.ndarray:
        """From (…, n) to (…, len(names)), with NaN where an expression has no value."""
        return self._with_gradients(theta)[0]

    def by_column(self, readings: Any) -> dict[str, np.ndarray]:
        """What it has read from some rows, under the names of its columns."""
        return dict(zip(self.columns, readings.T, strict=True))

    def at_bound(self, estimates: Estimates) -> np.ndarray:
        """(count, len(names)): which of them depend on a parameter that is at a bound."""
        is_used = np.nan_to_num(self._with_gradients(estimates.theta)[1]) != 0
        return (is_used & estimates.covariance.at_bound[:, None]).any(axis=2)

    def __call__(self, estimates: Estimates) -> np.ndarray:
        """Standard errors are of first order, and take active constraints for equalities."""
        values, gradients = self._with_gradients(estimates.theta)
        root, own, at_bound = estimates.covariance

        def rests_on(parameters: np.ndarray) -> np.ndarray:
            return ((gradients != 0) & parameters[:, None]).any(axis=2)

        stderr = np.linalg.norm(gradients @ root, axis=2)
        # Constraints can fix a combination, of which rounding would leave a trace.
        stderr[stderr < 1e-13 * np.linalg.norm(abs(gradients) @ abs(root), axis=2)] = 0.0
        is_untold = rests_on(np.isnan(own) & ~at_bound) | np.isnan(values)
        stderr[(stderr == 0) & rests_on(at_bound)] = np.nan
        stderr = np.where(is_untold, np.nan, np.where(rests_on(np.isinf(own)), np.inf, stderr))
        return np.stack([values, stderr], axis=2).reshape(len(values), self.width)

    def _with_gradients(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if np.iscomplexobj(theta):
            raise InputError("derive needs real parameters, and these are complex. Leave it out.")
        own = dict(zip(self._parameters, np.moveaxis(theta, -1, 0), strict=True))
        given = {"dt": self._dt} | own
        found = (item.with_gradient(given, self._parameters) for item in self.expressions)
        values, gradients = zip(*found, strict=True)
        return np.stack(values, axis=-1), np.stack(gradients, axis=-2)


class Fit:
    """The `Reading` of `sigma` and `r_squared`, for least squares on rows like these."""

    width = 2

    def __init__(self, rows: Rows) -> None:
        x = rows.x.reshape(-1, rows.shape.n)
        self._constant = _constant_of(x[~np.isnan(x).any(axis=1)])

    def __call__(self, estimates: Estimates) -> np.ndarray:
        found = np.column_stack([estimates.sigma, estimates.r_squared(self._constant)])
        return np.where(np.isfinite(found[:, :1]), found, np.nan)


def _constant_of(x: np.ndarray) -> np.ndarray:
    """The c with x·c = 1 in every row, from a constant column or from dummies; or else zeros."""
    constant = np.zeros(x.shape[1], x.dtype)
    if not len(x):
        return constant
    is_steady = (x == x[0]).all(axis=0) & (x[0] != 0)
    # In a single row every column is steady, and only a 1 is likely to stay so.
    for candidates in (is_steady & (x[0] == 1), is_steady & (len(x) > 1)):
        if candidates.any():
            constant[candidates.argmax()] = 1 / x[0, candidates.argmax()]
            return constant
    if len(x) > x.shape[1] and np.isrealobj(x):
        found = least_squares(x, np.ones(len(x)))
        if np.allclose(x @ found, 1.0, rtol=0, atol=1e-9):
            return found
    return constant
