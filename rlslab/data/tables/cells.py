"""One cell of text as a number, with the marks that people put in numbers."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from enum import Enum

from rlslab.data.tables.options import ReadOptions
from rlslab.errors import InputError

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "+nan", "nat"}
    | {"null", "none"}
)

_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")
}
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\ufeff": None})
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_STAMP = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}\b|\d{4}-\d\d-\d\dt|\d+:\d\d[\d:.,]*( ?[ap]m)?$|\d{4}-\d\d$"
    # "Jan 5, 24" is a date, but "about 5.24" is a word and a number.
    r"|(\w{3,9},? )?(\d\d?[-. ]*[a-z]{3,9}|[a-z]{3,9}\.? \d\d?(?![.,](?!(19|20)\d\d\b)\d))"
    r"[-., ]+\d{2,4}\b"
)
# In any language: #DIV/0!, #WERT!, #¿NOMBRE?, #N/D, and the hashes of a narrow column.
_SHEET_ERROR = re.compile(r"#([¡¿]?[^\W\d][\w/]*[!?]|N[/.]?[ABDV]\.?|GETTING_DATA|###+)")
_SHOWN_CHARACTERS = 40


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    STAMP = "date or time"
    TEXT = "text"


VALUES = (Kind.NUMBER, Kind.STAMP)


def _number_pattern(decimal: str, groups: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    # Groups of three, or the Indian 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{groups}])(?:(?:\d{{3}}(?P=mark))*|(?:\d\d,)+)\d{{3}}"
    mantissa = rf"(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+"
    return re.compile(rf"[-+]?(?:{mantissa})(?:[ed][-+]?\d+)?", re.ASCII)


_REAL = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_COMPLEX = re.compile(rf"\(?([-+]?{_REAL} ?[-+] ?{_REAL})[ij]\)?|([-+]?{_REAL})j", re.ASCII)


def plain(cell: str) -> str:
    """A cell in lower case, without padding and typographic forms of digits, signs and spaces."""
    if not cell.isascii():
        # NFKC would turn 10² into 102.
        cell = "".join(
            sign if unicodedata.category(sign) == "No" else unicodedata.normalize("NFKC", sign)
            for sign in cell.translate(_LOOKALIKES)
        )
    return cell.strip().lower()


def is_sheet_error(cell: str) -> bool:
    return _SHEET_ERROR.fullmatch(cell.strip().upper()) is not None


def shown(cell: object) -> str:
    """A cell, quoted, short and without control characters, for a message."""
    text = str(cell).strip()
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "…")


class CellReader:
    """Reads cells under the user's `decimal`, `thousands` and `missing` settings."""

    def __init__(self, options: ReadOptions) -> None:
        implied = {",": ".", ".": ","}.get(options.thousands or "")
        self.decimal = options.decimal or implied
        """The decimal mark, where the settings fix it."""
        self._patterns = {
            mark: _number_pattern(mark, options.thousands or f"{other} '")
            for mark, other in (".,", ",.")
            if self.decimal in (None, mark)
        }
        listed = [plain(marker) for marker in options.missing if isinstance(marker, str)]
        self.missing_words = MISSING_WORDS | set(listed)
        self.missing_numbers = [m for m in options.missing if not isinstance(m, str)]
        self.missing_numbers += [_WORDS[word] for word in listed if math.isinf(_WORDS.get(word, 0))]

    def kind(self, cell: str) -> Kind:
        text = plain(cell)
        if text in self.missing_words:
            return Kind.MISSING
        if any(self.number(text, mark) is not None for mark in self._patterns):
            return Kind.NUMBER
        return Kind.STAMP if _STAMP.match(text) else Kind.TEXT

    def number(self, cell: str, decimal: str) -> float | complex | None:
        """The cell's exact value, NaN for a word that means missing, or None for other text."""
        text = plain(cell)
        if text in self.missing_words:
            return math.nan
        if match := self._patterns[decimal].fullmatch(text):
            digits = text.replace(match["mark"], "") if match["mark"] else text
            return float(digits.replace(",", ".").replace("d", "e"))
        if match := _COMPLEX.fullmatch(text):
            return complex((match[1] or match[2]).replace(" ", "") + "j")
        return _WORDS.get(text)

    def label(self, cell: str, markers: bool = False) -> str:
        """The name of a record or a category, in which 1.0 is the same as 1; blank if missing."""
        marks = self._patterns if markers and self.missing_numbers else ()
        is_marker = any(self.number(cell, mark) in self.missing_numbers for mark in marks)
        if is_marker or plain(cell) in self.missing_words:
            return ""
        return re.sub(r"^(-?\d+)[.,]0+$", r"\1", unicodedata.normalize("NFKC", cell).strip())

    def votes(self, cells: Iterable[str]) -> Counter[str]:
        """How many cells can be read with only one of the decimal marks, for each mark."""
        votes: Counter[str] = Counter()
        for text in map(plain, cells):
            fitting = [mark for mark, pattern in self._patterns.items() if pattern.fullmatch(text)]
            if len(fitting) == 1 and text not in self.missing_words:
                votes[fitting[0]] += 1
        return votes


def reads_either_way(cell: str) -> bool:
    """Is this like 1,234 or 1.234, whose mark may be a decimal or a thousands mark?"""
    return _EITHER_WAY.fullmatch(plain(cell)) is not None


def ambiguous_number(place: str, cell: str) -> InputError:
    text = plain(cell)
    mark, other = ("comma", "point") if "," in text else ("point", "comma")
    return InputError(
        f"{place}: {shown(cell)} is ambiguous. Set data.decimal={mark} if it means "
        f"{text.replace(',', '.')}, or data.decimal={other} (or data.thousands={mark}) if it "
        f"means {re.sub('[.,]', '', text)}."
    )
