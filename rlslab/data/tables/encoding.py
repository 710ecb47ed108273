"""From bytes to text, in whichever encoding they were saved."""

import codecs
import re
from collections.abc import Sequence

from charset_normalizer import from_bytes

from rlslab.data.tables.names import folded
from rlslab.errors import InputError

CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp932", "gbk", "cp949", "cp950", "cp874", "cp850", "cp866", "mac_roman"),
)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_HEAD = 200_000


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zeros of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:4000:2], head[1:4000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 20 * others.count(0) < len(others):
            return encoding
    return None


def detect_encoding(content: bytes, wanted: Sequence[str]) -> str:
    """The likeliest encoding. Only names depend on it: digits are alike in all code pages."""
    if marked := marked_encoding(content):
        return marked
    try:
        content.decode()
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8"
    foreign = b"\n".join(line for line in content[:_HEAD].splitlines() if not line.isascii())
    names = [folded(name) for name in wanted if not name.isascii()]
    for encoding in ("utf-8", *CODE_PAGES) if names else ():
        text = folded(foreign.decode(encoding, errors="replace"))
        if all(name in text for name in names):
            return encoding
    if _mostly_utf8(foreign):
        return "utf-8"
    # A detector has little to go on in a few accents or a degree sign, and Western is likeliest.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x83\x8d\x8f\x90\x9d]", foreign):
        return "cp1252"
    best = from_bytes(foreign, cp_isolation=list(CODE_PAGES)).best()
    return best.encoding if best else "cp1252"


def _mostly_utf8(foreign: bytes) -> bool:
    text = foreign.decode(errors="replace")
    broken = text.count("\ufffd")
    return sum(not sign.isascii() for sign in text) - broken > broken


def decode(
    content: bytes, encoding: str | None, wanted: Sequence[str], title: str
) -> tuple[str, str]:
    """The text with \\n for every line end, and the name of its encoding."""
    chosen = encoding or detect_encoding(content, wanted)
    try:
        # A byte that fits nothing becomes U+FFFD, which no number can hold unnoticed.
        text = content.decode(chosen, errors="strict" if encoding else "replace")
    except UnicodeError:
        raise InputError(
            f"{title} is not {chosen} text. Change data.encoding, or leave it out."
        ) from None
    text = text.rstrip("\0\x1a")
    if len(re.findall(r"[\0-\x08\x0e-\x1a]", text[:4000])) > max(len(text[:4000]) // 20, 2):
        raise InputError(
            f"{title} is neither text nor a known kind of table. Save it as CSV, Excel, Parquet, "
            "NumPy or MATLAB, or name its encoding with data.encoding."
        )
    return tidy(text), chosen


def tidy(text: str) -> str:
    """With Unix line ends, and without the characters that mislead a parser."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").replace("\0", "\ufffd")
