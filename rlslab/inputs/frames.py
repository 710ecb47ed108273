"""Frames, series, dictionaries and records as numbers, with the labels that they carry."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rlslab.errors import InputError
from rlslab.inputs.rows import to_numbers

Labels = tuple[str, ...]

_PLAIN = (float, int, complex, np.number, type(None))


@dataclass(frozen=True)
class Labelled:
    values: np.ndarray
    columns: Labels | None = None
    """The labels of the last axis."""
    index: Any = None
    """The pandas index of the first axis."""
    name: str | None = None
    """What a series is called."""

    def as_record(self) -> "Labelled":
        """A series as one value for each of its labels."""
        if self.values.ndim != 1 or self.index is None:
            return self
        return Labelled(self.values, as_labels(self.index))

    def as_column(self) -> "Labelled":
        """A series as a table of one column."""
        if self.values.ndim != 1 or self.name is None:
            return self
        return replace(self, values=self.values[:, None], columns=(self.name,))


class _Number(str):
    """A label that was an integer."""


def as_labels(labels: Iterable[Any]) -> Labels:
    return tuple(
        _Number(k) if type(k) is int or isinstance(k, np.integer) else str(k) for k in labels
    )


def are_positions(labels: Labels) -> bool:
    """Are these just the 0, 1, … that pandas gives to what has no labels?"""
    return all(isinstance(label, _Number) and label == str(i) for i, label in enumerate(labels))


def labels_as_json(labels: Labels) -> list[int | str]:
    """What `as_labels` reads back."""
    return [int(label) if isinstance(label, _Number) else label for label in labels]


def has_labels(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.void):
        return value.dtype.names is not None
    if isinstance(value, _PLAIN) or type(value) in (list, tuple):
        return False
    if isinstance(value, tuple):
        # A name that is no identifier reaches a named tuple as _1, _2, ….
        return not any(name.startswith("_") for name in getattr(value, "_fields", "_"))
    return isinstance(value, Mapping) or is_pandas(value) or as_narwhals(value) is not None


def is_list_of_labelled(value: Any) -> bool:
    if type(value) not in (list, tuple):
        return False
    one_of_each_type = dict(zip(map(type, value), value, strict=True))
    return any(map(has_labels, one_of_each_type.values()))


def read(value: Any, name: str) -> Labelled:
    """The numbers and labels of any input; `name` is for messages."""
    if not has_labels(value):
        return Labelled(to_numbers(value, name))
    if is_pandas(value):
        if value.ndim == 2:
            return Labelled(to_numbers(value, name), as_labels(value.columns), value.index)
        title = None if value.name is None else as_labels([value.name])[0]
        return Labelled(to_numbers(value, name), index=value.index, name=title)
    if isinstance(value, Mapping):
        return _from_columns(value, name)
    if isinstance(value, tuple):
        return _from_columns(value._asdict(), name)  # type: ignore[attr-defined]
    if isinstance(value, np.ndarray | np.void):
        return _from_columns({key: value[key] for key in value.dtype.names or ()}, name)
    return _from_narwhals(as_narwhals(value), name)


def refuse_categories(value: Any, name: str) -> None:
    """For regressors: the codes of categories must not pass for amounts."""
    if type(value) is np.ndarray or isinstance(value, (list, tuple, *_PLAIN)):
        return
    if found := _categorical_columns(value, name):
        raise InputError(
            f"{found[0]} is categorical, so it has no slope. Give dummies, as from "
            "pandas.get_dummies, or the term C(…) in from_frame. If its values are amounts, "
            "convert it to numbers."
        )


def _categorical_columns(value: Any, name: str) -> list[str]:
    if isinstance(value, Mapping):
        each = (_categorical_columns(column, f"{name}[{key!r}]") for key, column in value.items())
        return [title for found in each for title in found]
    if is_pandas(value) and value.ndim == 2:
        return [f"{name}[{key!r}]" for key, kind in value.dtypes.items() if _is_category(kind)]
    if is_pandas(value) or not has_labels(value) or (data := as_narwhals(value)) is None:
        return [name] if _is_category(getattr(value, "dtype", getattr(value, "type", ""))) else []
    if hasattr(data, "dtype"):
        return [name] if _is_category(data.dtype) else []
    return [f"{name}[{key!r}]" for key, kind in data.collect_schema().items() if _is_category(kind)]


def _is_category(dtype: Any) -> bool:
    """In pandas, narwhals or Arrow."""
    kind = type(getattr(dtype, "pyarrow_dtype", dtype)).__name__
    return kind in ("CategoricalDtype", "Categorical", "Enum", "DictionaryType")


def shared_index(indexes: Mapping[str, Any]) -> Any:
    """The one index of those inputs that have any."""
    known = [(name, index) for name, index in indexes.items() if index is not None]
    for name, index in known[1:]:
        if len(index) == len(known[0][1]) and not index.equals(known[0][1]):
            raise InputError(
                f"{known[0][0]} and {name} have different indexes, so their rows may not belong "
                f"together. Align them, or pass {name}.to_numpy() to pair them by position."
            )
    return known[0][1] if known else None


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def as_narwhals(value: Any) -> Any:
    """The frame or series of another library, or None."""
    if type(value).__module__ == "builtins":
        return None
    import narwhals as nw

    arrow = sys.modules.get("pyarrow")
    if arrow and isinstance(value, arrow.RecordBatch | arrow.StructArray):
        value = arrow.table(value)
    try:
        wrapped = nw.from_native(value, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:
        raise InputError("A table has two columns of one name. Use each name once.") from None
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def _from_narwhals(data: Any, name: str) -> Labelled:
    import narwhals as nw

    if isinstance(data, nw.LazyFrame):
        raise InputError(f"{name} is a lazy frame. Collect it first.")
    if isinstance(data, nw.DataFrame):
        return _from_columns({key: _plain_column(data[key]) for key in data.columns}, name)
    if isinstance(data.dtype, nw.Struct):
        fields = [field.name for field in data.dtype.fields]
        return _from_columns({key: _plain_column(data.struct.field(key)) for key in fields}, name)
    return Labelled(to_numbers(_plain_column(data), name), name=data.name or None)


def _plain_column(series: Any) -> Any:
    # Only for numbers does every library turn a null into NaN.
    return series.to_numpy() if series.dtype.is_numeric() else series.to_list()


def _from_columns(given: Mapping[Any, Any], name: str) -> Labelled:
    """A single number among longer columns is repeated, as for a constant."""
    columns = {f"{name}[{key!r}]": value for key, value in given.items()}
    read_columns = {title: read(value, title) for title, value in columns.items()}
    shapes = {column.values.shape for column in read_columns.values()}
    if not columns or len(shapes - {()}) > 1 or any(c.columns for c in read_columns.values()):
        raise InputError(
            f"{name} must have one or more columns of numbers, all of one length. Check its keys "
            "and their values."
        )
    arrays = np.broadcast_arrays(*(column.values for column in read_columns.values()))
    index = shared_index({title: column.index for title, column in read_columns.items()})
    return Labelled(np.stack(arrays, axis=-1), as_labels(given), index)
