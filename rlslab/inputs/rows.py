"""Measurements, checked once and laid out as the kernels want them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple, Self

import numpy as np

from rlslab.errors import InputError
from rlslab.inputs.definite import check_matrices, zero_weights
from rlslab.settings import masks_as_nan

MAX_PARAMETERS = 4096


@dataclass(frozen=True)
class ArxOrders:
    """The orders of an ARX model: `na` past outputs, and `nb` terms per input from lag `nk`."""

    na: int
    nb: tuple[int, ...] = ()
    nk: tuple[int, ...] = ()
    products: int = field(default=0, compare=False)
    """How many regressors after the lags are products of them."""

    @property
    def outputs(self) -> slice:
        """Where the past outputs are among the regressors."""
        return slice(0, self.na)

    @property
    def inputs(self) -> list[slice]:
        """Where each input's lags are, the newest first."""
        return list(starmap(slice, pairwise(accumulate(self.nb, initial=self.na))))

    @property
    def lags(self) -> slice:
        """Where both are."""
        return slice(0, self.na + sum(self.nb))


@dataclass(frozen=True)
class Shape:
    """The form of one step's measurement."""

    n: int
    block: int | None = None
    """m, or None for a scalar measurement."""
    instruments: int = 0
    is_complex: bool = False

    @property
    def dtype(self) -> Any:
        return np.complex128 if self.is_complex else np.float64


class Stamps(NamedTuple):
    """The rows' times, as `times.read_times` gives them."""

    values: np.ndarray
    """Numbers, `datetime64` or `timedelta64`, with NaN or NaT for a missing one."""
    is_zoned: bool | None = None
    """Did the dates have a time zone? They are then in UTC. None where that is unknown."""


@dataclass(frozen=True)
class Rows:
    """C-contiguous arrays of one dtype, with the axes (trial, time, component, …), and times.

    `weights` and `noise_cov` have length 1 on an axis along which they do not change.
    """

    x: np.ndarray
    y: np.ndarray
    is_block: bool = False
    instruments: np.ndarray | None = None
    weights: np.ndarray | None = None
    noise_cov: np.ndarray | None = None
    times: np.ndarray | None = None
    """(trial, time), in a dtype of their own. They and `is_zoned` are as in `Stamps`."""
    is_zoned: bool | None = None

    @property
    def steps(self) -> int:
        return self.x.shape[1]

    @property
    def shape(self) -> Shape:
        _, _, m, n = self.x.shape
        k = 0 if self.instruments is None else self.instruments.shape[3]
        return Shape(n, m if self.is_block else None, k, self.x.dtype.kind == "c")

    @property
    def offers(self) -> frozenset[str]:
        """Which of "instruments", "weights" and "noise_cov" come with them."""
        return frozenset(self.arrays()) - {"x", "y", "times"}

    def arrays(self) -> dict[str, np.ndarray]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def during(self, part: slice) -> Self:
        """Some of the steps."""
        cut: dict[str, Any] = {
            name: np.ascontiguousarray(array[:, part])
            for name, array in self.arrays().items()
            if array.shape[1] == self.steps
        }
        return replace(self, **cut)

    def dated_only(self) -> Self:
        """With each row that has no time as a missing one."""
        if self.times is None or not (is_undated := np.isnan(self.times)).any():
            return self
        return replace(self, y=np.where(is_undated[:, :, None], np.nan, self.y))

    def only(self, accepted: frozenset[str]) -> Self:
        """Without what an estimator does not accept; a noise covariance wins over weights."""
        if "noise_cov" in accepted and self.noise_cov is not None:
            accepted = accepted - {"weights"}
        dropped: dict[str, Any] = dict.fromkeys(self.arrays().keys() - {"x", "y"} - accepted)
        return replace(self, **dropped)

    def as_complex(self) -> Self:
        numbers = ((name, array) for name, array in self.arrays().items() if name != "times")
        converted: dict[str, Any] = {name: np.asarray(array, complex) for name, array in numbers}
        return replace(self, **converted)

    def covariance(self) -> np.ndarray | None:
        """The noise covariance, or what weights say of it up to a factor."""
        if self.weights is None:
            return self.noise_cov
        return 1 / self.weights if self.weights.shape[3] == 1 else np.linalg.inv(self.weights)

    @classmethod
    def stack(cls, trials: Sequence[Self]) -> Self:
        stacked: dict[str, Any] = {
            name: np.concatenate([getattr(trial, name) for trial in trials])
            for name in trials[0].arrays()
        }
        return replace(trials[0], **stacked)


def check_rows(
    x: Any,
    y: Any,
    *,
    instruments: Any = None,
    weights: Any = None,
    noise_cov: Any = None,
    times: Stamps | None = None,
) -> Rows:
    """One trial from a caller's arrays, whose first axis is time. They are never changed.

    Infinity in x, y or the instruments is left for `refuse_infinity`, so that a kernel can
    find it in the pass that it makes anyway.
    """
    x, y = to_numbers(x, "x"), to_numbers(y, "y")
    if x.ndim == 1 and y.ndim == 1 and x.size == y.size:
        x = x[:, None]
    if x.ndim == 2 and y.shape == (len(x), 1):
        y = y[:, 0]
    if x.ndim not in (2, 3) or y.shape != x.shape[:-1] or (len(x) and 0 in x.shape[1:]):
        rows = min(len(x), len(y)) if x.ndim and y.ndim and len(x) != len(y) else 0
        raise InputError(
            f"x has shape {x.shape} and y has shape {y.shape}, which do not fit from row {rows} "
            "on. Give x as (T, n) with y as (T,), or blocks as (T, m, n) with (T, m)."
        )
    if x.shape[-1] > MAX_PARAMETERS:
        raise InputError(
            f"x has {x.shape[-1]} regressors, and the limit is {MAX_PARAMETERS}. "
            "Check that time is its first axis."
        )
    steps, m = len(x), x.shape[1] if x.ndim == 3 else 1
    arrays = {"x": x.reshape(steps, m, x.shape[-1]), "y": y.reshape(steps, m)}
    if instruments is not None:
        arrays["instruments"] = _check_instruments(to_numbers(instruments, "instruments"), x, m)
    for name, given in (("weights", weights), ("noise_cov", noise_cov)):
        if given is not None:
            arrays[name] = check_matrices(to_numbers(given, name), name, arrays["x"], arrays["y"])
    if weights is not None and (unweighted := zero_weights(arrays["weights"])).any():
        # Such a measurement is missing to every estimator, so none divides by its weight.
        arrays["y"] = np.where(unweighted & ~np.isinf(arrays["y"]), np.nan, arrays["y"])
        arrays["weights"] = arrays["weights"] + unweighted[:, None] * np.eye(m)
    dtype = np.result_type(*arrays.values())
    laid_out = {k: np.require(array, dtype, ["C", "A"])[None] for k, array in arrays.items()}
    checked = Rows(is_block=x.ndim == 3, is_zoned=None, **laid_out)
    return checked if times is None else _with_times(checked, times)


def _with_times(rows: Rows, times: Stamps) -> Rows:
    if times.values.shape != (rows.steps,):
        raise InputError(
            f"times has the shape {times.values.shape}, but there are {rows.steps} rows. Give one "
            "time for each row."
        )
    rows = replace(rows, times=times.values[None], is_zoned=times.is_zoned)
    if np.isinf(times.values).any():
        refuse_infinity(rows)
    return rows


def one_step(x: Any, y: Any, times: Stamps | None = None, **offered: Any) -> Rows:
    """`check_rows` for arrays without the time axis."""
    x, y = np.atleast_1d(to_numbers(x, "x")), to_numbers(y, "y")
    given = {k: to_numbers(value, k) for k, value in offered.items() if value is not None}
    if x.ndim == 2 and len(x) == 1 and y.ndim == 0:
        x = x[0]
        given = {k: value.reshape(-1) if value.ndim == 2 else value for k, value in given.items()}
    if x.ndim > 2 or y.ndim > 1 or y.size != (len(x) if x.ndim == 2 else 1):
        raise InputError(
            f"This row has an x of shape {x.shape} and a y of shape {y.shape}. Give x as (n,) "
            "with one y, or a block as (m, n) with (m,); run takes many rows."
        )
    y = y.reshape(x.shape[:-1])
    return check_rows(x[None], y[None], times=times, **{k: v[None] for k, v in given.items()})


def numbered_names(n: int) -> tuple[str, ...]:
    return tuple(f"theta{i + 1}" for i in range(n))


def to_numbers(value: Any, name: str) -> np.ndarray:
    """A float64 or complex128 array; masked entries, None and nulls become NaN."""
    try:
        array = np.asarray(masks_as_nan(value))
        if array.dtype.kind == "O":
            array = _from_objects(array)
    except (TypeError, ValueError):
        array = np.array("")
    if array.dtype.kind not in "biufc":
        raise InputError(
            f"{name} must hold only numbers, in rows of equal length{_first_odd_row(value)}. "
            "Convert text and dates first, and write NaN for what is missing."
        )
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def refuse_infinity(rows: Rows, first_row: int = 0) -> None:
    """Raise the error for the first row that holds an infinity, if there is one."""
    found = [
        (int(np.argwhere(infinite)[:, 1].min()), name)
        for name, array in rows.arrays().items()
        if (infinite := np.isinf(array)).any()
    ]
    if found:
        row, name = min(found)
        raise InputError(
            f"{name} is infinite in row {first_row + row}. "
            "Fix the value, or write NaN to leave that measurement out."
        )


def _from_objects(array: np.ndarray) -> np.ndarray:
    import pandas as pd

    array = np.asarray(np.frompyfunc(_from_scalar, 1, 1)(array), object)
    if any(isinstance(item, str | bytes) for item in array.flat):
        raise TypeError
    values = np.where(pd.isna(array), np.nan, array).astype(complex)
    return values if values.imag.any() else values.real


def _from_scalar(item: Any) -> Any:
    """NumPy's masked constant and Arrow's scalars, as Python's own values."""
    return None if item is np.ma.masked else item.as_py() if hasattr(item, "as_py") else item


def _first_odd_row(value: Any) -> str:
    if not isinstance(value, list | tuple):
        return ""
    for index, row in enumerate(value):
        try:
            if np.shape(row) != np.shape(value[0]) or np.asarray(row).dtype.kind in "US":
                return f", which row {index} breaks"
        except ValueError:
            return f", which row {index} breaks"
    return ""


def _check_instruments(z: np.ndarray, x: np.ndarray, m: int) -> np.ndarray:
    if z.ndim == 1 and x.ndim == 2:
        z = z[:, None]
    if z.shape[:-1] != x.shape[:-1] or not x.shape[-1] <= z.shape[-1] <= MAX_PARAMETERS:
        raise InputError(
            f"instruments has shape {z.shape}, but x has shape {x.shape}. Give one row of "
            "instruments for each row of x, with at least as many instruments as parameters."
        )
    return z.reshape(len(x), m, z.shape[-1])
