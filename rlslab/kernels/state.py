"""An estimator's state: named arrays in one flat array, so that it is quick to copy and save."""

import functools
import math
from collections import namedtuple
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from rlslab.kernels.compiler import inline, keep_loops_as_written
from rlslab.kernels.simd.packs import LANES, Number, Pointer

State = Any
"""In a kernel: a named tuple with each size as an integer and each field as a pointer."""


@dataclass(frozen=True)
class Field:
    """An array whose last axis is padded to whole packs."""

    shape: tuple[int, ...] = ()
    triangular: bool = False
    """Only the lower triangle is stored, row after row, and zero rows fill up the last four."""
    scratch: bool = False
    """It is not saved: it holds nothing from one step to the next, or only what settings say."""
    history: bool = False
    """It is large, and not needed to read the current estimate."""
    added: bool = False
    """Version 1 of the saved format lacks it. Such a state goes on from the field's first value."""
    optional: bool = False
    """Any saved state may lack it, since the recursion can do without."""

    @property
    def size(self) -> int:
        if self.triangular:
            return int(self._row_starts()[-1])
        return math.prod(self.shape[:-1]) * _padded(self.shape[-1]) if self.shape else 1

    def read(self, flat: np.ndarray) -> np.ndarray:
        """A copy of the field, from (count, size) to (count, *shape)."""
        if not self.triangular:
            return self._view(flat).copy()
        value = np.zeros((len(flat), *self.shape), flat.dtype)
        for j, start in enumerate(self._row_starts()[: self.shape[0]]):
            value[:, j, : j + 1] = flat[:, start : start + j + 1]
        return value

    def write(self, flat: np.ndarray, value: Any) -> None:
        if not self.triangular:
            self._view(flat)[...] = value
            return
        for j, start in enumerate(self._row_starts()[: self.shape[0]]):
            flat[:, start : start + j + 1] = value[..., j, : j + 1]

    def _view(self, flat: np.ndarray) -> np.ndarray:
        if not self.shape:
            return flat[:, 0]
        *leading, last = self.shape
        return flat.reshape(len(flat), *leading, _padded(last))[..., :last]

    def _row_starts(self) -> np.ndarray:
        return np.cumsum(_padded(np.arange(_padded(self.shape[0]) + 1)))


def _padded(n: Any) -> Any:
    return -(-n // LANES) * LANES


def array(*shape: int) -> Field:
    return Field(shape)


def scratch(*shape: int) -> Field:
    return Field(shape, scratch=True)


def history(*shape: int) -> Field:
    return Field(shape, history=True)


def room(*shape: int) -> Field:
    """Scratch that is too large to copy into snapshots."""
    return Field(shape, scratch=True, history=True)


def triangle(n: int) -> Field:
    return Field((n, n), triangular=True)


NUMBER = Field()


def added(fields: Mapping[str, Field]) -> dict[str, Field]:
    return {key: replace(field, added=True) for key, field in fields.items()}


def watch_fields(n: int) -> dict[str, Field]:
    """What `windup.py` keeps in every state."""
    numbers = dict.fromkeys(("watched", "since_look", "lowest_log_det", "alarmed"), NUMBER)
    return added({"diagonal": scratch(n), "last_diagonal": array(n), "limits": array(n), **numbers})


class StateLayout:
    """Where each field lies in the flat array."""

    def __init__(self, name: str, sizes: Mapping[str, int], fields: Mapping[str, Field]) -> None:
        self.sizes = dict(sizes)
        self.fields = dict(fields)
        self.tuple_class = _tuple_class(name, (*sizes, *fields))
        self.places: dict[str, slice] = {}
        end = self.head = 0
        # Arrays first keeps them aligned; history last lets a snapshot leave it out.
        for key in sorted(fields, key=lambda key: (fields[key].history, not fields[key].shape)):
            start = _padded(end) if fields[key].shape else end
            end = start + fields[key].size
            self.places[key] = slice(start, end)
            self.head = self.head if fields[key].history else end
        self.size = _padded(end)
        starts = [self.places[key].start for key in fields]
        self.plan = np.array([*sizes.values(), *starts], np.int64)

    def allocate(self, count: int, dtype: Any) -> np.ndarray:
        """Zeroed states that start on a cache line, so that no pack straddles two."""
        room = np.zeros(count * self.size + 8, dtype)
        skip = -room.ctypes.data % 64 // room.itemsize
        return room[skip : skip + count * self.size].reshape(count, self.size)

    def read(self, states: np.ndarray, key: str) -> np.ndarray:
        return self.fields[key].read(states[:, self.places[key]])

    def write(self, states: np.ndarray, key: str, value: Any) -> None:
        self.fields[key].write(states[:, self.places[key]], value)

    def binder(self, fixed: bool = False) -> Any:
        """For kernels: `bind(base, plan)` gives the `State` at the pointer `base`.

        If `fixed`, this layout's sizes are compiled in as constants, and the plan is ignored.
        """
        count = len(self.sizes)

        @intrinsic
        def bind(typing: Any, base: Any, plan: Any) -> Any:
            state = types.NamedTuple(
                [types.intp] * count + [base] * len(self.fields), self.tuple_class
            )

            def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
                index = functools.partial(context.get_constant, types.intp)
                keep_loops_as_written(builder, unroll=fixed)
                if fixed:
                    numbers = [index(number) for number in self.plan.tolist()]
                else:
                    places = (builder.gep(args[1], [index(i)]) for i in range(len(self.plan)))
                    numbers = [builder.load(place) for place in places]
                pointers = [builder.gep(args[0], [offset]) for offset in numbers[count:]]
                return context.make_tuple(builder, state, numbers[:count] + pointers)

            return state(base, plan), emit

        return bind


@functools.cache
def _tuple_class(name: str, members: tuple[str, ...]) -> Any:
    return namedtuple(name, members)


class Measurement(NamedTuple):
    """One scalar measurement. Its x and z wait in the state's fields of those names.

    A block arrives as several of these, with their noise made uncorrelated. One that is
    missing arrives with x, y and z set to zero.
    """

    y: Number
    variance: float
    lam: float
    """The forgetting to apply before it: λ for a step's first component, then 1."""
    first: bool
    seen: bool
    raw: Pointer
    """x as it was given, NaN included."""


@inline
def _ignore_time(s: State, timing: Pointer) -> None:
    return None


@dataclass(frozen=True)
class Recursion:
    """A compiled algorithm.

    `step(state, measurement)` updates `theta` and `gain`. It returns the innovation, its
    predicted variance, and a cheap measure of the size of P that is NaN or infinite once the
    state has overflowed. `trace(state)` is tr(P), and is called only for rows that are kept.
    `diagonal(state)` writes the parameters' variances to the field of that name for `windup.py`,
    and returns log det P, or NaN where that is not cheap.
    """

    name: str
    fields: Callable[..., dict[str, Field]]
    """From the sizes, given by name, to the fields beyond those that every state has."""
    step: Callable[[State, Measurement], tuple[Number, float, float]]
    trace: Callable[[State], float]
    diagonal: Callable[[State], float]
    unrolled_up_to: int = 0
    """Up to this n, it gains enough from a kernel for each n to repay the compiling."""
    note_time: Callable[[State, Pointer], None] = _ignore_time
    """It gets each row's timing before that row's steps."""

    def layout(self, n: int, k: int = 0, **sizes: int) -> StateLayout:
        """The layout for n parameters and k instruments."""
        return _layout(self, n, k, tuple(sizes.items()))


@functools.lru_cache(maxsize=64)
def _layout(recursion: Recursion, n: int, k: int, more: tuple[tuple[str, int], ...]) -> StateLayout:
    sizes = {"n": n, "k": k, **dict(more)}
    common = {"theta": array(n), "gain": array(n), "x": scratch(n), "z": scratch(max(k, n))}
    numbers = dict.fromkeys(("lam", "signal"), NUMBER)
    fields = {**common, **numbers, **watch_fields(n), **recursion.fields(**sizes)}
    return StateLayout(recursion.name, sizes, fields)
