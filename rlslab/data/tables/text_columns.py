"""Columns out of the data lines of a text table, through pandas."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rlslab.data.tables.cells import CellReader
from rlslab.data.tables.dialect import SPACES
from rlslab.data.tables.options import ReadOptions
from rlslab.errors import InputError

_CHUNK_CELLS = 2_000_000


class TextColumns:
    """Only the columns that are asked for are split off."""

    def __init__(
        self, lines: pa.Array, sep: str, width: int, options: ReadOptions, title: str
    ) -> None:
        self._sep, self._width, self._rows, self._title = sep, width, len(lines), title
        self._reader = CellReader(options)
        whole = pa.LargeListArray.from_arrays([0, len(lines)], lines)
        body = pc.binary_join(whole, pa.scalar("\n", lines.type))[0].as_buffer()
        # A header of our own fixes the width for pandas, whatever the first row has.
        header = sep.join(f"c{index}" for index in range(width))
        self._content = b"".join([header.encode(), b"\n", body, b"\n"])

    def text(self, indices: list[int]) -> list[pa.Array]:
        parts: dict[int, list[pa.Array]] = {index: [] for index in indices}
        size = max(_CHUNK_CELLS // self._width, 1)
        try:
            with self._read(list(parts), dtype=object, na_filter=False, chunksize=size) as chunks:
                for chunk in chunks:
                    for index, cells in parts.items():
                        cells.append(pa.array(chunk[f"c{index}"], pa.large_string()))
            columns = [pa.concat_arrays(parts[index]) for index in indices]
        except pd.errors.ParserError:
            columns = []
        if not columns or len(columns[0]) != self._rows:
            raise InputError(f"The quotes in {self._title} do not pair up. Fix them.")
        return columns

    def numbers_or_text(self, indices: list[int]) -> list[Any]:
        """Floats where the cells are plain numbers, which is several times faster; else text."""
        columns: dict[int, Any] = self._plain_numbers(indices)
        if rest := [index for index in indices if index not in columns]:
            columns.update(zip(rest, self.text(rest), strict=True))
        return [columns[index] for index in indices]

    def _plain_numbers(self, indices: list[int]) -> dict[int, np.ndarray]:
        if self._reader.decimal == ",":
            return {}
        words = self._reader.missing_words
        try:
            with warnings.catch_warnings():
                # Older pandas is exact only on request, and newer pandas objects to the request.
                warnings.simplefilter("ignore")
                frame = self._read(
                    indices,
                    dtype=float,
                    float_precision="round_trip",
                    na_values=[*words, *map(str.upper, words), "NaN"],
                    keep_default_na=False,
                )
        except (ValueError, TypeError):
            return {}
        columns = {index: frame[f"c{index}"].to_numpy() for index in indices}
        is_sure = self._reader.decimal == "." or self._sep == ","
        return {
            index: values
            for index, values in columns.items()
            if len(values) == self._rows and (is_sure or _proves_decimal_point(values))
        }

    def _read(self, indices: list[int], **how: Any) -> Any:
        return pd.read_csv(
            io.BytesIO(self._content),
            sep=r"\s+" if self._sep == SPACES else self._sep,
            usecols=indices,
            index_col=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            **how,
        )


def _proves_decimal_point(values: np.ndarray) -> bool:
    """Is there a fraction that cannot have been a whole number with a thousands point?"""
    small = values[abs(values) < 1000]
    return bool(((small != 0) & (abs(small) < 1) | (small.round(3) != small)).any())
