"""Tables for a paper: as Markdown, and as LaTeX that fits the page of a plain `article`.

Users' text is never markup, but for the formulas in their labels.
LaTeX cannot be asked here how wide a text is, so widths are estimated, in em and on the high side.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from rlslab.report.formulas import COMMANDS, outside_formulas, plain, rendered
from rlslab.tables import Column, Table
from rlslab.text import with_symbols

# An article's line holds at least this much of \small text, whatever the font size.
LINE_WIDTH = 35.5
GAP = 0.9
# A tabular cannot break across pages, so a long table becomes several.
MOST_LINES = 36
_NARROWEST_TEXT = 7.0
_LONGEST_WORD = 14

_COMMANDS = {
    # pdfLaTeX has no Greek, and few signs, in text.
    **{sign: f"$\\{name}$" for sign, name in COMMANDS.items()},
    "µ": r"$\mu$",
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "`": r"\textasciigrave{}",
    # At the start of a row these would be read as arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "–": "--",
    "…": r"\ldots{}",
    "\N{NO-BREAK SPACE}": "~",
    "\N{ZERO WIDTH SPACE}": r"\allowbreak{}",
    "\N{REPLACEMENT CHARACTER}": "?",
    "−": "$-$",
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    "⁻": "$^-$",
}
_WIDTHS = {
    **dict.fromkeys("ijl.,:;!|'[]", 0.29),
    **dict.fromkeys(" \N{NO-BREAK SPACE}frstI()-", 0.4),
    **dict.fromkeys("0123456789acegovxyzkq–/", 0.51),
    **dict.fromkeys("bdhnpu", 0.56),
    **dict.fromkeys("MW…", 1.3),
    "\N{ZERO WIDTH SPACE}": 0.0,
}


def markdown_text(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|$~]", r"\\\g<0>", plain(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def markdown_tables(tables: Sequence[Table]) -> str:
    lines = []
    for table in tables:
        layout = "|".join(":--" if column.is_text else "--:" for column in table.columns)
        rows = zip(*(column.texts for column in table.columns), strict=True)
        head, *body = (f"| {' | '.join(map(markdown_text, row))} |" for row in rows)
        lines += [f"## {table.title}", "", table.caption, "", head, f"|{layout}|", *body, ""]
    return "\n".join(lines)


def latex_text(text: str) -> str:
    return rendered(
        text,
        lambda words: "".join(_COMMANDS.get(c, c) for c in words),
        lambda formula: formula.latex,
    )


def latex_tables(tables: Sequence[Table]) -> str:
    lines = [r"% Needs \usepackage{booktabs} and \usepackage[T1]{fontenc}."]
    for table in tables:
        lines += ["", f"% {table.title}. {table.caption}"]
        columns = [_Fitted.of(column) for column in table.without_details().columns]
        # Of two columns that name the rows, the first takes less room as headings between them.
        headings = columns.pop(0) if sum(column.is_key for column in columns) > 1 else None
        for part in _side_by_side(columns):
            lines += _tabulars(part, headings)
    return "\n".join(lines) + "\n"


def _width(text: str) -> float:
    return sum(_WIDTHS.get(c, 0.85 if c.isascii() else 1.0) for c in plain(text))


def _words(text: str) -> list[str]:
    return re.split("[ \N{ZERO WIDTH SPACE}]", plain(text))


def _breakable(text: str) -> str:
    """With places to break a path or a long name that has no spaces."""
    gap = "\N{ZERO WIDTH SPACE}"
    long_word = f"[^ {gap}]{{{_LONGEST_WORD + 1},}}"
    text = re.sub(long_word, lambda word: re.sub(r"[_/=,\\]", rf"\g<0>{gap}", word[0]), text)
    return re.sub(long_word, lambda word: gap.join(re.findall(".{1,6}", word[0])), text)


@dataclass(frozen=True)
class _Fitted:
    """A column, heading first, that folds whatever is wider than `width`."""

    texts: list[str]
    is_text: bool
    is_key: bool
    width: float

    @classmethod
    def of(cls, column: Column) -> "_Fitted":
        texts = [outside_formulas(with_symbols(text), _breakable) for text in column.texts]
        width = max(map(_width, [*_words(texts[0]), *texts[1:]]))
        if _width(texts[0]) > 4 * width:
            width = max(width, min(_NARROWEST_TEXT, _width(texts[0]) / 4))
        return cls(texts, column.is_text, column.is_key, width)

    @property
    def least(self) -> float:
        """The width below which it is not folded."""
        if not self.is_text:
            return self.width
        longest = max(_width(word) for text in self.texts for word in _words(text))
        return max(longest, min(self.width, _NARROWEST_TEXT))

    def cell(self, row: int) -> str:
        text = self.texts[row]
        if _width(text) <= self.width:
            return latex_text(text)
        side = r"\raggedright" if self.is_text else r"\raggedleft"
        box = rf"\parbox[{'t' if row else 'b'}]{{{self.width + 0.05:.1f}em}}"
        return rf"{box}{{{side}\strut {latex_text(text)}\strut}}"

    def lines(self, row: int) -> int:
        share = _width(self.texts[row]) / (self.width or 1)
        return 1 if share <= 1 else math.ceil(1.3 * share)


def _side_by_side(columns: list[_Fitted]) -> Iterator[list[_Fitted]]:
    """As many columns at a time as fit on the line. Each set repeats those that name the rows."""
    keys, chosen = [column for column in columns if column.is_key], set[int]()

    def together(places: set[int]) -> list[_Fitted]:
        return [column for i, column in enumerate(columns) if column.is_key or i in places]

    for place in (i for i, column in enumerate(columns) if column not in keys):
        if chosen and sum(c.least + GAP for c in together(chosen | {place})) > LINE_WIDTH:
            yield _folded(together(chosen))
            chosen = set()
        chosen.add(place)
    yield _folded(together(chosen))


def _folded(columns: list[_Fitted]) -> list[_Fitted]:
    """The widest columns of text give way, until all fit."""
    limit = LINE_WIDTH
    while True:
        widths = [max(column.least, min(column.width, limit)) for column in columns]
        if sum(widths) + GAP * len(widths) <= LINE_WIDTH or limit <= 0:
            return [replace(c, width=width) for c, width in zip(columns, widths, strict=True)]
        limit -= 0.25


def _tabulars(columns: list[_Fitted], headings: _Fitted | None) -> Iterator[str]:
    def line(row: int) -> str:
        return " & ".join(column.cell(row) for column in columns) + r" \\"

    if headings:
        width = sum(column.width + GAP for column in columns) - GAP
        headings = replace(headings, width=min(headings.width, max(width, LINE_WIDTH / 2)))
    pages: list[list[str]] = []
    used = MOST_LINES
    for row in range(1, len(columns[0].texts)):
        needed = max(column.lines(row) for column in columns)
        if is_first := used + needed > MOST_LINES:
            pages.append([])
            used = 0
        if headings and (is_first or headings.texts[row] != headings.texts[row - 1]):
            if not is_first:
                pages[-1].append(r"\addlinespace")
            pages[-1].append(
                rf"\multicolumn{{{len(columns)}}}{{l}}{{\itshape {headings.cell(row)}}} \\"
            )
            used += headings.lines(row)
        pages[-1].append(line(row))
        used += needed
    layout = "".join("l" if column.is_text else "r" for column in columns)
    for body in pages:
        yield rf"\par\noindent{{\small\setlength{{\tabcolsep}}{{{GAP / 2}em}}%"
        yield from (rf"\begin{{tabular}}{{{layout}}}", r"\toprule", line(0), r"\midrule", *body)
        yield from (r"\bottomrule", r"\end{tabular}}\par\medskip")
