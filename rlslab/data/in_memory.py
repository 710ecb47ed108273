"""Data that a Python caller holds: a DataFrame, or arrays."""

import hashlib
import io
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np


class InMemory(ABC):
    """Measured data that take the place of the file in their setting `path`."""

    file_suffix: str

    @abstractmethod
    def fingerprint(self) -> dict[str, str]:
        """A name for the data -> the hash of their content; empty if they come from a file."""

    @abstractmethod
    def as_files(self, variants: Sequence[Self]) -> dict[str, bytes]:
        """Files that give these data to each of `variants`, by the setting that names them."""


def content_hash(columns: Iterable[tuple[str, Any]]) -> str:
    """Of named NumPy arrays, or Arrow arrays of text."""
    digest = hashlib.sha256()
    for name, values in columns:
        content = io.BytesIO()
        if isinstance(values, np.ndarray) and values.dtype.kind != "O":
            np.save(content, np.ascontiguousarray(values))
        else:
            content.write(ascii(values.tolist()).encode())
        digest.update(ascii(name).encode() + hashlib.sha256(content.getbuffer()).digest())
    return digest.hexdigest()
