"""A plugin's state in compiled code: a structure whose fields each have one kind."""

import itertools
from collections.abc import Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.experimental import structref

from rlslab.plugin_compiler.obstacle import refusal
from rlslab.plugin_compiler.operations import axes, dtype_of, operation

DTYPES = tuple(map(np.dtype, (bool, np.int64, np.float64, np.complex128)))
"""For narrower types, Numba's rules of promotion are not NumPy's."""


class Kind(NamedTuple):
    dtype: np.dtype
    axes: int
    is_strided: bool = False
    """It can hold any view, such as a transpose. A copy would not follow the array's changes."""

    def holds(self, other: "Kind") -> bool:
        """A number may be held in a wider type. An array, or True, would then act differently."""
        widens = not self.axes and other.dtype.kind != "b" and np.can_cast(other.dtype, self.dtype)
        is_alike = self.axes == other.axes and self.is_strided >= other.is_strided
        return is_alike and (self.dtype == other.dtype or widens)

    def in_numba(self) -> Any:
        element = numba.from_dtype(self.dtype)
        layout = "A" if self.is_strided else "C"
        return types.Array(element, self.axes, layout) if self.axes else element


Kinds = Mapping[str, Kind]


def kind_of(value: Any) -> Kind:
    array = np.asarray(value)
    return Kind(array.dtype, array.ndim)


def packed(state: SimpleNamespace, kinds: Kinds) -> tuple[Any, ...] | None:
    """The fields in the order of `kinds`, or None for a state that compiled code cannot take."""
    values = vars(state)
    if values.keys() != kinds.keys() or shared_fields(state):
        return None
    fields = []
    for name, kind in kinds.items():
        value = values[name]
        if not kind.holds(kind_of(value)) or (kind.axes and not isinstance(value, np.ndarray)):
            return None
        fields.append(np.asarray(value, kind.dtype, "C")[()])
    return tuple(fields)


def unpacked(fields: tuple[Any, ...], kinds: Kinds) -> SimpleNamespace:
    pairs = zip(kinds.items(), fields, strict=True)
    return SimpleNamespace(**{k: v if kind.axes else kind.dtype.type(v) for (k, kind), v in pairs})


def shared_fields(state: SimpleNamespace) -> tuple[str, str] | None:
    """Two fields that are views of one array, if there are any. A copy would part them."""
    arrays = {name: a for name, a in vars(state).items() if isinstance(a, np.ndarray)}
    pairs = itertools.combinations(arrays, 2)
    return next(((a, b) for a, b in pairs if np.may_share_memory(arrays[a], arrays[b])), None)


@structref.register
class State(types.StructRef):
    """The Numba type of a state."""


def state_type(kinds: Kinds) -> Any:
    return State([(name, kind.in_numba()) for name, kind in kinds.items()])


wanted_kinds: dict[str, Kind] = {}
"""Where `conform` notes the fields that are missing or too narrow, for the next attempt."""


@partial(operation, prefer_literal=True)
def conform(state: Any, name: Any, value: Any) -> Any:
    """The value as the field `name` holds it."""
    if not isinstance(state, State):
        raise refusal("only the state's attributes can be set")
    if not isinstance(name, types.StringLiteral):
        return None
    if not isinstance(value, types.Array | types.Number | types.Boolean):
        raise refusal("a field must be a number or an array")
    key, given = name.literal_value, _kind_of_type(value)
    field = state.field_dict.get(key)
    kind = given if field is None else _kind_of_type(field)
    if given.dtype not in DTYPES:
        raise refusal(f"state.{key} would hold numbers of type {given.dtype}")
    if field is None or not kind.holds(given):
        before = wanted_kinds.get(key, kind)
        wanted = np.result_type(before.dtype, given.dtype)
        most = max(before.axes, given.axes)
        wanted_kinds[key] = Kind(wanted, most, before.is_strided or given.is_strided)
        raise refusal(f"state.{key} does not keep its type and its number of axes")
    dtype = kind.dtype.type
    if not isinstance(value, types.Array):
        return lambda state, name, value: dtype(value)
    if not kind.axes:
        return lambda state, name, value: dtype(value.item())
    if not value.mutable:
        raise refusal(f"state.{key} would be an array that it does not own; assign a copy")
    return lambda state, name, value: value


def _kind_of_type(kind: Any) -> Kind:
    return Kind(dtype_of(kind), axes(kind), axes(kind) > 0 and kind.layout != "C")
