"""Many rows of output at once, with numbers spelled exactly as `repr` spells them.

`repr` itself would take most of a stream's time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def joined_rows(pieces: Sequence[Any], spell: Callable[[Any], str]) -> str:
    """Each piece is a fixed text, a list of texts, or an array. `spell` gets the rare values."""
    columns = [_numerals(p, spell) if isinstance(p, np.ndarray) else p for p in pieces]
    columns = [pa.array(c, pa.string()) if isinstance(c, list) else c for c in columns]
    rows = pc.binary_join_element_wise(*columns, "")
    return pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "")[0].as_py()


def _numerals(values: np.ndarray, spell: Callable[[Any], str]) -> pa.Array:
    if values.dtype.kind == "c":
        return pa.array(map(spell, values.tolist()), pa.string())
    text = pa.array(values).cast(pa.string())
    if values.dtype.kind == "i":
        return text

    def replace(mask: np.ndarray, respell: Callable[[pa.Array], pa.Array]) -> pa.Array:
        if not mask.any():
            return text
        chosen = pa.array(mask)
        return pc.replace_with_mask(text, chosen, respell(text.filter(chosen)))

    # Arrow finds the same digits, but writes 0.000012, 1.2e-7, 12 and 1.2e+10.
    size = abs(values)
    for zeros, low, high in ((4, 1e-5, 1e-4), (5, 1e-6, 1e-5)):
        text = replace((size >= low) & (size < high), partial(_with_exponent, zeros))
    text = replace((size >= 1e-9) & (size < 1e-6), lambda t: pc.replace_substring(t, "e-", "e-0"))
    is_rare = ~(size < 1e10) | (np.floor(size) == size)
    return replace(is_rare, lambda _: pa.array(map(spell, values[is_rare].tolist()), pa.string()))


def _with_exponent(zeros: int, text: pa.Array) -> pa.Array:
    """0.000012 as 1.2e-05."""
    sign = pc.if_else(pc.starts_with(text, "-"), "-", "")
    digits = pc.ascii_ltrim(text, "-0.")
    mantissa = pc.ascii_rtrim(pc.binary_replace_slice(digits, 1, 1, "."), ".")
    return pc.binary_join_element_wise(sign, mantissa, f"e-0{zeros + 1}", "")
