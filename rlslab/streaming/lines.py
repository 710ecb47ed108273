"""From blocks of bytes, as they arrive, to whole lines of text."""

import codecs
import re
from collections.abc import Sequence

from rlslab.data.tables.encoding import detect_encoding, marked_encoding, tidy
from rlslab.data.tables.limits import MAX_LINE
from rlslab.errors import InputError

_BINARY = (b"\x1f\x8b", b"PK\x03\x04", b"\x93NUMPY", b"MATLAB 5.0 MAT-file", b"PAR1\x15")
_UNDECODED = re.compile("[\udc80-\udcff]")


class LineDecoder:
    """Of a line that is too long, only enough is kept to show that it is."""

    def __init__(self, encoding: str | None, wanted: Sequence[str]) -> None:
        self._encoding, self._wanted = encoding, wanted
        self._decoder: codecs.IncrementalDecoder | None = None
        self._code_page: str | None = None
        self._head = b""
        self._partial = ""
        self._after_return = False

    def feed(self, block: bytes) -> list[str]:
        """The lines that this block completes. An empty block ends the input, and the last line."""
        is_last = not block
        if self._decoder is None:
            block = self._head = self._head + block
            # A byte-order mark can arrive in pieces.
            if len(block) < 4 and not is_last and not (block.isascii() and b"\n" in block):
                return []
            self._decoder = self._decoder_for(block)
        try:
            text = self._decoder.decode(block, is_last)
        except UnicodeError:
            raise InputError(f"The input is not {self._encoding}. Change data.encoding.") from None
        if text:
            # The \n of a Windows line end can come in the next block.
            skipped = self._after_return and text.startswith("\n")
            self._after_return = text.endswith("\r")
            text = text[skipped:]
        *lines, partial = (self._partial + tidy(text)).split("\n")
        self._partial = partial[: MAX_LINE + 1]
        if is_last and partial.strip("\x1a\ufffd"):
            lines.append(self._partial)
        return [line if line.isascii() else self._mended(line) for line in lines]

    def _decoder_for(self, head: bytes) -> codecs.IncrementalDecoder:
        if head.startswith(_BINARY):
            raise InputError(
                "A stream takes rows of text, but the input is compressed or binary. Pipe it "
                "through `gzip -dc`, or read it with data=file."
            )
        encoding = self._encoding or marked_encoding(head)
        errors = "replace" if encoding else "surrogateescape"
        return codecs.getincrementaldecoder(encoding or "utf-8")(errors)

    def _mended(self, line: str) -> str:
        """A line that is no UTF-8, in the code page of the first such line."""
        if not _UNDECODED.search(line):
            return line
        content = line.encode(errors="surrogateescape")
        encoding = self._code_page or detect_encoding(content, self._wanted)
        text = content.decode(encoding, errors="replace")
        if all(name in text for name in self._wanted if not name.isascii()):
            self._code_page = encoding
        return text
