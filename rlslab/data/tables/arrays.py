"""Tables that keep their types: NumPy, MATLAB, WAV and Parquet files, and DataFrames."""

import io
import math
import re
import struct
import zipfile
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from rlslab.data.tables import limits, wav
from rlslab.data.tables.names import folded, with_positions
from rlslab.data.tables.options import ReadOptions
from rlslab.data.tables.table import Table
from rlslab.errors import InputError, suggest

_MAT_HEADER = 128
_MAT_COMPRESSED = 15


def read_npy(content: bytes, title: str, options: ReadOptions, wanted: Sequence[str]) -> Table:
    array = _load_array(content, title)
    if array is None:
        raise InputError(
            f"{title} holds Python objects, which are not loaded because that can run code. "
            "Save it as an array of numbers, as in np.save(path, array.astype(float))."
        )
    return _from_variables({"": array}, "NumPy array", title, options, wanted)


def read_npz(content: bytes, title: str, options: ReadOptions, wanted: Sequence[str]) -> Table:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        arrays = {name[:-4]: _load_array(archive.read(name), title) for name in names}
    return _from_variables(arrays, "NumPy archive", title, options, wanted)


def _load_array(content: bytes, title: str) -> np.ndarray | None:
    """None for an array of objects, which would need pickle."""
    stream = io.BytesIO(content)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    formats = np.lib.format
    read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        return None
    limits.check_size(math.prod(shape) * dtype.itemsize, title)
    return np.load(io.BytesIO(content), allow_pickle=False)


def read_mat(content: bytes, title: str, options: ReadOptions, wanted: Sequence[str]) -> Table:
    from scipy.io import loadmat

    if content.startswith(b"MATLAB"):
        limits.check_unpacked(_unpacked_mat_size(content), len(content), title)
    loaded = loadmat(io.BytesIO(content))
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    return _from_variables(variables, "MATLAB file", title, options, wanted)


def _unpacked_mat_size(content: bytes) -> int:
    """Each variable begins with its size, so only its first bytes need unpacking."""
    tag = struct.Struct("<II" if content[126:128] == b"IM" else ">II")
    position, total = _MAT_HEADER, 0
    while position + tag.size <= len(content):
        kind, size = tag.unpack_from(content, position)
        position += tag.size
        if kind == _MAT_COMPRESSED:
            head = zlib.decompressobj().decompress(content[position : position + 1024], tag.size)
            total += tag.unpack(head)[1]
        position += size
    return total


def _from_variables(
    variables: Mapping[str, Any], kind: str, title: str, options: ReadOptions, wanted: Sequence[str]
) -> Table:
    """Vectors are columns under their names. A matrix has NAME_1, NAME_2, … or c1, c2, …."""
    arrays = _chosen_arrays(variables, options.variable, title)
    output = folded(wanted[0]) if wanted else ""
    matrices = [(key, array) for key, array in arrays if array.ndim == 2]
    # The arrays that y may be in. They set the number of rows.
    homes = [(key, array) for key, array in arrays if folded(key) == output]
    homes = homes or [(key, array) for key, array in matrices if _is_column_of(output, key)]
    if (
        len(homes or matrices) > 1
        and [key for key, _ in homes].count(wanted[0] if wanted else "") != 1
    ):
        choices = ", ".join(name for name, value in variables.items() if _arrays_in(name, value))
        raise InputError(f"{title} holds several tables. Choose one with data.variable: {choices}.")
    homes.sort(key=lambda home: home[0] not in wanted[:1])
    lengths = Counter(len(array) for _, array in homes[:1] or matrices or arrays)
    rows = lengths.most_common(1)[0][0]
    for key, array in arrays:
        if len(array) != rows and folded(key) in map(folded, wanted):
            raise InputError(
                f"In {title}, '{key}' has {len(array)} values and the other columns have {rows}. "
                "Save vectors of equal length."
            )
    fitting = sorted(((k, a) for k, a in arrays if len(a) == rows), key=lambda item: -item[1].ndim)
    limits.check_shape(rows, sum(math.prod(array.shape[1:]) for _, array in fitting), title)
    names, columns = [], []
    for key, array in fitting:
        if array.ndim == 1:
            names.append(key)
            columns.append(array)
        else:
            names += [f"{key}_{i + 1}" if homes else "" for i in range(array.shape[1])]
            columns += list(array.T)
    used = ", ".join(key for key, _ in fitting[:6] if key) + (", …" if fitting[6:] else "")
    table = Table(
        title,
        with_positions(names, len(names)),
        rows,
        lambda indices: [columns[index] for index in indices],
        options,
        [f"{kind} ({used})" if used else kind],
    )
    if matrices and len(columns) > max(rows, 20):
        table.warnings.append(
            f"{title} has {rows} rows and {len(columns)} columns. Each row is taken as a sample; "
            "if each is a signal, save the matrix transposed."
        )
    return table


def _chosen_arrays(
    variables: Mapping[str, Any], chosen: str | None, title: str
) -> list[tuple[str, np.ndarray]]:
    if chosen is not None and "" not in variables:
        if chosen not in variables:
            raise InputError(f"{title} has no variable '{chosen}'. {suggest(chosen, variables)}")
        variables = {chosen: variables[chosen]}
    arrays = [item for name, value in variables.items() for item in _arrays_in(name, value).items()]
    if not arrays:
        raise InputError(
            f"{title} holds no vector or matrix of numbers. Save plain arrays; from a MATLAB "
            "table or timetable, use table2array or writetable first."
        )
    return arrays


def _is_column_of(name: str, matrix: str) -> bool:
    return bool(matrix) and re.fullmatch(re.escape(folded(matrix)) + r"\d+", name) is not None


def _arrays_in(name: str, value: Any) -> dict[str, np.ndarray]:
    """The vectors and matrices in a variable: itself, or the fields of a struct."""
    if not isinstance(value, np.ndarray) or type(value).__name__ == "MatlabOpaque":
        return {}
    if value.dtype.names:
        is_struct = value.dtype.hasobject and value.size == 1
        fields = {key: value[key].item() if is_struct else value[key] for key in value.dtype.names}
        return {k: a for key, field in fields.items() for k, a in _arrays_in(key, field).items()}
    if value.dtype.kind == "O" and all(np.size(cell) == 1 for cell in value.flat):
        cells = [np.asarray(cell).item() for cell in value.flat]
        value = np.array(cells, object).reshape(value.shape)
    elif value.dtype.kind not in "biufcMmUS":
        return {}
    value = value.squeeze()
    return {name: value} if value.ndim in (1, 2) and value.size else {}


def read_wav(content: bytes, title: str, options: ReadOptions, wanted: Sequence[str]) -> Table:
    """The channels are c1, c2, …, and `time` is in seconds."""
    sound = wav.decode(content, title)
    rows, channels = sound.stored.shape
    limits.check_shape(rows, channels, title)

    def fetch(indices: list[int]) -> list[Any]:
        return [sound.channel(i) if i < channels else np.arange(rows) / sound.rate for i in indices]

    names = [*with_positions([], channels), "time"]
    return Table(title, names, rows, fetch, options, [f"WAV, {sound.rate} Hz, scaled to ±1"])


def read_parquet(content: bytes, title: str, options: ReadOptions, wanted: Sequence[str]) -> Table:
    file = pq.ParquetFile(pa.BufferReader(content))
    names, metadata = file.schema_arrow.names, file.metadata
    limits.check_shape(metadata.num_rows, len(names), title)
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    limits.check_size(sum(group.total_byte_size for group in groups), title)

    def fetch(indices: list[int]) -> list[Any]:
        limits.check_size(8 * metadata.num_rows * len(indices), title)
        try:
            return [
                from_arrow(file.read([names[i]]).column(names[:i].count(names[i]))) for i in indices
            ]
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{title} is damaged ({error}). Save or copy it again.") from None

    named = with_positions(names, len(names))
    return Table(title, named, metadata.num_rows, fetch, options, ["Parquet"])


def from_arrow(column: pa.ChunkedArray) -> Any:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return from_arrow(column.cast(kind.value_type))
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return column.to_numpy()
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_duration(kind):
        return column.to_numpy()
    try:
        return column.cast(pa.large_string()).combine_chunks()
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return np.fromiter(map(str, column.to_pylist()), object)


def columns_of(frame: Any) -> tuple[list[str], list[Any], list[int]]:
    """The names, a copy of the cells, and the places of categoricals of whole numbers."""
    try:
        if isinstance(frame, Mapping) or getattr(getattr(frame, "dtype", None), "names", None):
            frame = pd.DataFrame(frame)
        if isinstance(frame, pd.DataFrame):
            series = _with_index(frame)
            named = [(name, _from_pandas(values)) for name, values in series]
            declared = [_has_numbers_as_labels(values.dtype) for _, values in series]
        else:
            table = pa.table(frame)
            named = list(zip(table.column_names, map(from_arrow, table.columns), strict=True))
            declared = [
                pa.types.is_dictionary(kind) and pa.types.is_integer(kind.value_type)
                for kind in table.schema.types
            ]
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"This {type(frame).__name__} is not a table ({error}). Give a DataFrame or a dict of "
            "columns, or a list with one for each record; for arrays, use from_arrays."
        ) from None
    names = with_positions([str(name) for name, _ in named], len(named))
    copies = [cells.copy() if isinstance(cells, np.ndarray) else cells for _, cells in named]
    return names, copies, np.flatnonzero(declared).tolist()


def _has_numbers_as_labels(kind: Any) -> bool:
    """Whole numbers, which missing cells may have made floats, or their text."""
    if not isinstance(kind, pd.CategoricalDtype) or kind.categories.dtype.kind not in "iufO":
        return False
    return bool((pd.to_numeric(kind.categories.astype(str), errors="coerce") % 1 == 0).all())


def _with_index(frame: pd.DataFrame) -> list[tuple[Any, pd.Series]]:
    levels = (frame.index.get_level_values(i) for i in range(frame.index.nlevels))
    kept = [level for level in levels if level.name is not None or level.dtype.kind in "Mm"]
    extra = [("index" if level.name is None else level.name, pd.Series(level)) for level in kept]
    return [*frame.items(), *((name, values) for name, values in extra if name not in frame)]


def _from_pandas(values: pd.Series) -> Any:
    if values.dtype.kind == "c":
        return values.to_numpy(complex)
    try:
        if not isinstance(values.dtype, pd.PeriodDtype):
            return from_arrow(pa.chunked_array([pa.array(values, from_pandas=True)]))
    except (pa.ArrowException, TypeError):
        pass
    # Periods, and cells of mixed types, are read from their text, as in a CSV file.
    return pa.array(values.astype(str).where(values.notna(), "").tolist(), pa.large_string())
