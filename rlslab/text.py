"""Numbers for people, and users' text made inert for each place that it is written to."""

import json
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

NOTHING = "–"
"""Stands for a value that does not exist."""
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# Control characters, and the surrogates that stand for a file name's undecodable bytes.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def spreadsheet_safe(text: str) -> str:
    """The text with a leading apostrophe where a spreadsheet would take it for a formula."""
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky and not _NUMBER.fullmatch(text) else text


def number(value: complex | None, digits: int = 3) -> str:
    """A number to a few significant digits; a dash where there is none."""
    if isinstance(value, complex):
        if value.imag == 0 or math.isnan(abs(value)):
            return number(value.real, digits)
        sign = "-" if value.imag < 0 else "+"
        return f"{number(value.real, digits)}{sign}{number(abs(value.imag), digits)}j"
    if value is None or math.isnan(value):
        return NOTHING
    if 10**digits - 0.5 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return plain_exponent(f"{value:#.{digits}g}").removesuffix(".")


def with_errors(
    values: Sequence[complex | None], errors: Sequence[float | None] | None
) -> list[str]:
    """Each number, with its standard error where it has one."""
    return [
        number(value, 4) + (f" ± {number(error, 2)}" if error else "")
        for value, error in zip(values, errors or [None] * len(values), strict=True)
    ]


def plain_exponent(numeral: str) -> str:
    """1e-06 as 1e-6, and 1e+06 as 1e6."""
    return re.sub(r"e\+?(-?)0*", r"e\1", numeral)


def spelled(value: Any) -> str:
    """A value much as it is typed. Equal values, such as 1 and 1.0, are spelled alike."""
    if isinstance(value, str):
        return value
    if isinstance(value, list | tuple):
        return f"[{','.join(map(spelled, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{key}:{spelled(value[key])}' for key in sorted(value, key=str))}}}"
    if isinstance(value, float):
        # 14 digits hide the rounding of a swept range, as in 0.30000000000000004.
        brief = f"{value:g}"
        return plain_exponent(brief if float(brief) == value else f"{value:.14g}")
    if isinstance(value, int) and 1e6 <= abs(value) < 1e14:
        return spelled(float(value))
    return json.dumps(value, default=str, sort_keys=True, ensure_ascii=False)


def ratio(value: float | None) -> str:
    """A ratio, with the digits that it takes to tell it from 1."""
    if value is None or not 0 < abs(value - 1) < 0.01:
        return number(value)
    return f"{value:.{min(-math.floor(math.log10(abs(value - 1))), 8)}f}"


def interval(bounds: tuple[float, float] | None) -> str:
    return NOTHING if bounds is None else f"{ratio(bounds[0])} to {ratio(bounds[1])}"


def duration(seconds: float) -> str:
    units = ((1e-9, "ns"), (1e-6, "µs"), (1e-3, "ms"))
    size, unit = next((pair for pair in units if seconds < 1000 * pair[0]), (1.0, "s"))
    return f"{number(seconds / size)} {unit}"


def counted(count: int, noun: str, thousands: str = ",") -> str:
    return f"{count:{thousands}} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 3) -> str:
    """The first few names as a phrase, with a count of the rest."""
    if len(names) > most + 1:
        names = [*names[:most], counted(len(names) - most, "other")]
    comma = "; " if any(", " in name for name in names) else ", "
    return " and ".join(filter(None, [comma.join(names[:-1]), *names[-1:]]))


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with a number after each repeat."""
    taken, repeats, unique = set(names), Counter[str](), []
    for name in names:
        repeats[name] += 1
        while repeats[name] > 1 and f"{name} #{repeats[name]}" in taken:
            repeats[name] += 1
        unique.append(name if repeats[name] == 1 else f"{name} #{repeats[name]}")
    return unique


def with_symbols(text: str) -> str:
    """For print: the command line's `lambda=0.99` as λ = 0.99, but not LaTeX's command."""
    return re.sub(r"(?<!\\)\blambda\b(=?)", lambda found: "λ = " if found[1] else "λ", text)


def file_name(text: str) -> str:
    """The text in lower-case ASCII words with hyphens, which every system and LaTeX accept."""
    plain = unicodedata.normalize("NFKD", text.replace("λ", "lambda")).encode("ascii", "ignore")
    return "-".join(re.findall("[a-z0-9]+", plain.decode().lower()))[:60].rstrip("-")


def file_names(texts: Sequence[str]) -> list[str]:
    """Numbered, if they would not all be different."""
    names = list(map(file_name, texts))
    if all(names) and len(set(names)) == len(names):
        return names
    return [f"{number}-{name}".rstrip("-") for number, name in enumerate(names, start=1)]


def shortened(text: str, length: int) -> str:
    """One line of at most `length` characters that keeps both ends."""
    text = _UNPRINTABLE.sub("\ufffd", " ".join(text.split()))
    half = (length - 1) // 2
    return text if len(text) <= length else f"{text[:half]}…{text[-half:]}"
