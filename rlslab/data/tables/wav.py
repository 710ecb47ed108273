"""WAV files: their samples scaled to ±1, and a signal as such a file."""

import io
import struct
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rlslab.errors import InputError

_REMEDY = "Save it again as a WAV file with PCM or floating-point samples."
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
# A program that writes to a pipe cannot go back to fill in the size, and puts a huge one there.
_OPEN_SIZES = (0xFFFFFFFF, 0x80000000, 0x7FFFFFFF)
_OPEN_SLACK = 0x10000


@dataclass(frozen=True)
class Sound:
    stored: np.ndarray
    """(samples, channels), as the file has them."""
    rate: int
    bits: int

    @property
    def channels(self) -> int:
        return self.stored.shape[1]

    @property
    def resolution(self) -> float:
        """The step between two values; 0 for floating point."""
        return 0.0 if self.stored.dtype.kind == "f" else 2.0 ** (1 - self.bits)

    def channel(self, index: int) -> np.ndarray:
        """With full scale at ±1. SciPy puts a sample in the high bits of its integer."""
        values, dtype = self.stored[:, index].astype(float), self.stored.dtype
        if dtype.kind != "f":
            values /= 2.0 ** (8 * dtype.itemsize - 1)
        return values - 1 if dtype.kind == "u" else values


def is_wav(content: bytes) -> bool:
    return content[:4] in (b"RIFF", b"RIFX", b"RF64") and content[8:12] == b"WAVE"


def decode(content: bytes, title: str) -> Sound:
    from scipy.io import wavfile

    if not is_wav(content):
        raise InputError(f"{title} is {'no WAV file' if content else 'empty'}. {_REMEDY}")
    try:
        whole, bits = _checked(content, title)
        with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):
            rate, stored = wavfile.read(io.BytesIO(whole))
    except InputError:
        raise
    except (ValueError, TypeError, struct.error) as error:
        raise InputError(f"{title} is damaged ({error}). {_REMEDY}") from None
    return Sound(stored.reshape(len(stored), -1), rate, bits)


def _checked(content: bytes, title: str) -> tuple[bytes, int]:
    """The format and the samples alone, with true sizes, and the bits of a sample.

    SciPy would return the samples of a file that is cut short as if they were all.
    """
    order = ">" if content.startswith(b"RIFX") else "<"
    chunks = {name: (start, size) for name, start, size in _chunks(content, order)}
    if not chunks.keys() >= {b"fmt ", b"data"}:
        raise InputError(f"{title} is cut short or damaged: it has no samples. Copy it again.")
    header = content[chunks[b"fmt "][0] - 8 : sum(chunks[b"fmt "]) + chunks[b"fmt "][1] % 2]
    kind, channels, rate, _, frame, bits = struct.unpack_from(f"{order}HHIIHH", header, 8)
    if kind == _EXTENSIBLE:
        (kind,) = struct.unpack_from(f"{order}I", header, 32)
    if kind not in (_PCM, _FLOAT):
        raise InputError(f"{title} is compressed, as with µ-law, ADPCM or MP3. {_REMEDY}")
    if not (channels and rate and 0 < channels * bits <= 8 * frame):
        raise ValueError("its header gives no channels, rate or size of a sample")
    start, size = chunks[b"data"]
    if b"ds64" in chunks:
        (size,) = struct.unpack_from("<Q", content, chunks[b"ds64"][0] + 8)
    present = len(content) - start
    if size > present and not any(0 <= end - size < _OPEN_SLACK for end in _OPEN_SIZES):
        raise InputError(
            f"{title} is cut short: it has {present // frame:,} of the {size // frame:,} samples "
            "that its header declares. Copy or record it again."
        )
    size = min(size, present) // frame * frame
    if not size:
        raise InputError(f"{title} has no samples. Check the recording.")
    sizes = (struct.pack(f"{order}I", n) for n in (12 + len(header) + size, size))
    parts = [b"RIFF" if order == "<" else b"RIFX", next(sizes), b"WAVE", header, b"data", *sizes]
    return b"".join([*parts, memoryview(content)[start : start + size]]), bits


def _chunks(content: bytes, order: str) -> Iterator[tuple[bytes, int, int]]:
    """The name, start and declared size of each."""
    position = 12
    while position + 8 <= len(content):
        name, size = struct.unpack_from(f"{order}4sI", content, position)
        yield name, position + 8, size
        position += 8 + size + size % 2


def encode(signal: np.ndarray, rate: int, bits: int) -> bytes:
    """In 16 bits if `bits` asks for no more and nothing would be clipped; else floating point."""
    from scipy.io import wavfile

    whole, content = np.round(signal * 32768), io.BytesIO()
    fits = bits <= 16 and -32768 <= whole.min() <= whole.max() <= 32767
    wavfile.write(content, rate, whole.astype(np.int16) if fits else signal.astype(np.float32))
    return content.getvalue()
